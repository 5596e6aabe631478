import pickle
from pathlib import Path

import pytest

import noisecloud as nc
from noisecloud.cli.main import main
from noisecloud.core.credentials import without_secrets

PASSWORDS = ["hunter22", "hunter/22+x", "a@hunter", "12:hunter", "a hunter", "hunter-" * 20]


@pytest.mark.parametrize("password", PASSWORDS)
def test_no_form_of_a_url_shows_its_password(password):
    url = f"https://me:{password}@host:8080/a?token=hunter"
    for text in (url, Path("/site", url), [url, url], {"a": url}):
        error = pickle.loads(pickle.dumps(nc.InputError(f"{text}: wrong.")))
        assert "hunter" not in f"{error} {error!r}"
        assert "host:8080/a" in str(error)
        assert str(error).endswith(": wrong.")


@pytest.mark.parametrize(
    "text",
    [
        "http://host:8080/a@2x.png",
        "no answer at tcp://10.0.0.5:8786. Ask ada@example.org",
        "tcp://[::1]:8786 and ada@example.org",
        "s3://bucket/12:00@a/*.HH?",
        "file:///data/12:00@a",
        "store s3://bucket: denied to ada@example.org",
        "C:/Users/ada@work",
    ],
)
def test_other_text_stays(text):
    assert without_secrets(text) == text


@pytest.mark.parametrize("password", PASSWORDS[::2] + PASSWORDS[-1:])
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('[waveforms]\narchive = ["URL"]', ["status"]),
        ('[waveforms]\narchive = "."\n[report]\nevents = "URL/a.csv"', ["status"]),
        ('[waveforms]\narchive = "."', ["import", "URL"]),
        ("", ["status", "URL"]),
        ("", ["status", ".", "URL"]),
        ("", ["URL"]),
    ],
)
def test_no_refusal_shows_a_password(tmp_path, monkeypatch, capsys, settings, words, password):
    url = f"https://me:{password}@127.0.0.1/data"
    monkeypatch.chdir(tmp_path)
    Path("noisecloud.toml").write_text(settings.replace("URL", url))
    with pytest.raises(SystemExit, match="2"):
        main([word.replace("URL", url) for word in words])
    said = "".join(capsys.readouterr())
    assert "127.0.0.1" in said
    assert "hunter" not in said

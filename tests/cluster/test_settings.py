import shlex
import subprocess

import pytest

from noisecloud.cluster import start as cluster
from noisecloud.cluster.script import job_options, lifetime
from noisecloud.cluster.settings import ClusterSettings, walltime_seconds
from noisecloud.core.errors import InputError


def read(**values):
    return ClusterSettings.read(values, where="[cluster]")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (dict(worker=2), "Did you mean 'workers'"),
        (dict(walltime="1:00"), "unknown key 'walltime'"),
        (dict(kind="slurm", waltime="1:00"), "Did you mean 'walltime'"),
        (dict(kind="pbs", job_cpu=2), "unknown key 'job_cpu'"),
        (dict(kind="slurm", walltime="2 hours"), "01:30:00"),
        (dict(kind="slurm", account="a\nrm b"), "one line"),
        (dict(kind="slurm", host="a"), "scheduler_options"),
        (dict(kind="slurm", cores=2, processes=4), "cores = 2"),
        (dict(kind="slurm", worker_extra_args="--nanny"), "must be a list"),
        (dict(kind="scheduler"), "needs an address"),
        (dict(address="tcp://a:1"), 'needs kind = "scheduler"'),
        (dict(kind="kubernetes"), "needs `image`"),
        (dict(kind="kubernetes", imag="a"), "Did you mean 'image'"),
        (dict(memory=4), "4GB"),
    ],
)
def test_mistakes_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        read(**values)


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("slurm", 90, 5400),
        ("slurm", "30:00", 1800),
        ("slurm", "2-12", 216000),
        ("slurm", "1-00:30", 88200),
        ("pbs", "01:00:05", 3605),
        ("sge", 90, 90),
        ("lsf", "30:00", 108000),
        ("lsf", 45, 2700),
    ],
)
def test_workers_retire_before_the_walltime(kind, text, seconds):
    assert walltime_seconds(kind, text) == seconds
    life, stagger = (float(word[:-1]) for word in lifetime(seconds)[1::2])
    assert 0.3 * seconds < life - stagger < life + stagger < seconds - 20


@pytest.mark.parametrize(("workers", "cores", "tasks"), [(None, 8, 8), (20, 8, 16), (3, 1, 3)])
def test_workers_is_the_most_to_use(tmp_path, workers, cores, tasks):
    runner = cluster.planned(
        read(kind="slurm", workers=workers, cores=cores, memory="8GB"), tmp_path
    )
    assert (runner.workers, runner.memory) == (tasks, 8 * 10**9 // cores)


@pytest.mark.needs("bash")
def test_the_shell_expands_variables_and_nothing_else(tmp_path):
    text = "$HOME/it's $(echo a) `echo b`; echo c"
    options = job_options(read(kind="slurm", local_directory=text), tmp_path)
    command = f"HOME={shlex.quote('/h m')}; printf '[%s]' {options['local_directory']}"
    assert subprocess.check_output(["bash", "-c", command], text=True) == f"[/h m{text[5:]}]"


@pytest.mark.parametrize(("prefix", "power"), [("k", 1), ("M", 2), ("g", 3), ("T", 4)])
@pytest.mark.parametrize(("ending", "base"), [("", 1000), ("B", 1000), ("i", 1024), ("iB", 1024)])
def test_every_spelling_of_a_size(prefix, power, ending, base):
    count = 2000 if power == 1 else 2
    for form, number in ("{}{}", count), (" {}.\t{} ", count), ("{}.5 {}", count + 0.5):
        assert read(memory=form.format(count, prefix + ending)).memory == number * base**power


@pytest.mark.parametrize("size", ["GB", "", "4", "-4GB", "4 apples", "1e999GB", "4,5GB", True])
def test_what_is_no_size_is_refused(size):
    with pytest.raises(InputError, match="a size with its unit"):
        read(memory=size)

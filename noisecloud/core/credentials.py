"""Taking the login and the query out of URLs, wherever in a text they stand."""

import re

# A URL that was taken for a path has lost one of its slashes.
_SCHEME = r"([A-Za-z0-9]{2}://?)"
# A password may hold a slash or a space; a port, or the :: of chained URLs, is none.
_PASSWORD = re.compile(_SCHEME + r"(?!/)[^/\s:\[]*:(?![:\s]|\d+(?:/|\W*(?:\s|$)))[^@\n]*@")
_USER = re.compile(_SCHEME + r"[^/\s]*@")
_QUERY = re.compile(r"(?i)(https?:/[^\s?]*)\?\S*?(?=['\")\],.:;]*(?:\s|$))")


def without_logins(text: str) -> str:
    """Return `text` with no user or password in its URLs."""
    return _USER.sub(r"\1", _PASSWORD.sub(r"\1@", text))


def without_secrets(text: str) -> str:
    """Return a message with no login in its URLs, and no query, which may hold a token."""
    return _QUERY.sub(r"\1", without_logins(text))

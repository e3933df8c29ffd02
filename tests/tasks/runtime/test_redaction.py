import logging
from urllib.parse import unquote, urlsplit

import pytest
from sqlalchemy import make_url

from orderlib.errors import InputError
from orderlib.flows.execution.parallel import check_dask
from orderlib.flows.execution.terminal import tell
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.runtime.redaction import escaped, scrub, without_password

PASSWORDS = [f"hunter{sign}twelve" for sign in ("/", "#", "?", "[", "@", ":", "?a=", "/#?[@", " ")]


@pytest.mark.parametrize("password", PASSWORDS)
def test_any_password_is_hidden_and_reaches_the_libraries_whole(password):
    url = f"postgresql://ann:{password}@127.0.0.1:5432/db?sslmode=require"
    assert without_password(url) == without_password(escaped(url)) == "postgresql://127.0.0.1:5432/db"
    assert make_url(escaped(url)).password == unquote(urlsplit(escaped(url)).password) == password
    assert escaped(escaped(url)) == escaped(url)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sqlite:////data/a:b@c/mlflow.db", "sqlite:////data/a:b@c/mlflow.db"),
        ("https://hub.example/user/ann@ward/mlflow", "https://hub.example/user/ann@ward/mlflow"),
        ("http://[::1]:5000/?token=hunter", "http://[::1]:5000/"),
        ("postgresql://localhost/db?password=hunter@twelve", "postgresql://localhost/db"),
        ("postgresql://localhost:5432/db?password=hunter@twelve", "postgresql://***"),
        ("postgresql://ann:a/b@localhost/db?password=hunter@twelve", "postgresql://***"),
        ("postgresql://ann:12/hunter@localhost/db", "postgresql://***"),
        ("https://ann:hunter@hub.example/@ann", "https://***"),
        ("ann:hunter@localhost:5000", "localhost:5000"),
    ],
)
def test_an_at_sign_elsewhere_shows_no_secret_and_changes_no_address(url, shown):
    assert (without_password(url), escaped(url)) == (shown, url)


@pytest.mark.parametrize("password", PASSWORDS)
@pytest.mark.parametrize("variable", ["MLFLOW_TRACKING_URI", "PREFECT_API_URL"])
def test_no_secret_reaches_the_terminal_a_failure_or_a_log(variable, password, monkeypatch, capsys, caplog):
    url = f"http://ann:{password}@127.0.0.1:1/api?token=opensesame"
    monkeypatch.setenv(variable, url)
    text = f"{url} or {url.replace('/api', '/runs')} refused '{password}' and opensesame"
    tell(text)
    logging.getLogger("library").error("%s", text, exc_info=ValueError(text))
    for record in (capsys.readouterr().err, caplog.text, str(Failure(text))):
        assert "127.0.0.1:1/runs refused" in record
        assert not any(secret in record for secret in ("hunter", "twelve", "opensesame"))


def test_a_password_that_is_a_common_word_garbles_nothing(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "postgresql://mlflow:mlflow@127.0.0.1/mlflow")
    assert scrub("mlflow.db, //mlflow:mlflow@127.0.0.1") == "mlflow.db, //127.0.0.1"


@pytest.mark.parametrize(
    "address", [f"tcp://ann:{each}@127.0.0.1:1" for each in PASSWORDS] + ["a:1?k=hunter"]
)
def test_a_dask_address_with_a_secret_is_refused_without_it(address):
    with pytest.raises(InputError, match="takes no login") as refusal:
        check_dask(address)
    assert "hunter" not in str(refusal.value)

"""The environment variables under which Prefect and MLflow keep quiet and keep to this machine."""

import os
import sys
from contextlib import suppress
from urllib.parse import urlsplit

from orderlib.tasks.runtime.redaction import ADDRESS_VARIABLES, escaped, scrub_logs

NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}

#: The user's own value wins over each of these.
DEFAULTS = {
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # MLflow's own retries would hold a run for four minutes before its first fit.
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # Prefect's log still reaches its server; only the terminal is spared.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
}

LOOPBACK = "127.0.0.1"


def prepare_libraries() -> None:
    """Switch telemetry off, quieten and scrub the logs, and keep our own servers away from any proxy."""
    scrub_logs()
    os.environ.update({name: escaped(os.environ[name]) for name in ADDRESS_VARIABLES if name in os.environ})
    os.environ.update(NO_TELEMETRY)
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
    if sys.platform in ("darwin", "win32"):
        _adopt_system_proxy()
    direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    if direct != "*" and LOOPBACK not in direct.split(","):
        hosts = f"{direct},{LOOPBACK}".lstrip(",")
        os.environ.update(no_proxy=hosts, NO_PROXY=hosts)


def _adopt_system_proxy() -> None:
    """Copy the system's proxy into the environment, since Python looks no further once `no_proxy` is set.

    The system's exceptions cannot be listed, so it is asked about each server that the user has named.
    """
    from urllib import request  # Slow to import.

    if request.getproxies_environment() or not (proxies := request.getproxies()):
        return
    direct = ["localhost"]
    for name in (*ADDRESS_VARIABLES, "MLFLOW_S3_ENDPOINT_URL", "AWS_ENDPOINT_URL"):
        with suppress(ValueError, OSError):  # A faulty address is reported where it is used.
            if (host := urlsplit(os.environ.get(name, "")).hostname) and request.proxy_bypass(host):
                direct.append(host)
    os.environ.update(
        {f"{scheme}_proxy": proxies[scheme] for scheme in ("http", "https") if scheme in proxies}
    )
    os.environ["no_proxy"] = ",".join(direct)

"""Explains why an MLflow store failed, without revealing a password."""

from mlflow.exceptions import MlflowException

from orderlib.tasks.runtime.failures import Failure

#: MLflow's and the drivers' own messages may quote the URI, so they are searched and never shown.
CAUSES = {
    "not in a valid json format": "the answer is not MLflow's, and may be a page for signing in",
    "connection refused": "connection refused",
    "timed out": "timed out",
    "timeout expired": "timed out",
    "failed to resolve": "unknown host",
    "sslerror": "its certificate was not accepted",
    "authentication failed": "the user or password was not accepted; write an @ in a password as %40",
    "permission denied for": "this database user lacks rights on MLflow's tables",
    "fatal:  database": "there is no such database",
    "not a database": "the file is not a database",
    "out-of-date database schema": "its schema needs `mlflow db upgrade`",
    "filesystem tracking backend": "it no longer takes a folder; give a server or a database",
    "nosuchbucket": "there is no such bucket",
    "unable to locate credentials": "no credentials were found",
}
#: By the HTTP status with which a server, or a proxy in front of it, turns a client away.
REFUSALS = {
    401: (
        "the login is missing or was not accepted; set MLFLOW_TRACKING_USERNAME and "
        "MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN"
    ),
    403: "this login lacks the rights; ask whoever runs the server",
}


class SetUpFault(Failure):
    """A fault in how the store is set up. Waiting will not mend it, so no work is begun."""


def cause_of(error: Exception) -> str:
    if isinstance(error, Failure):
        return str(error).rstrip(".")
    if isinstance(error, MlflowException) and (refusal := REFUSALS.get(error.get_http_status_code())):
        return refusal
    text = str(error).lower()
    for sign, cause in CAUSES.items():
        if sign in text:
            return cause
    return getattr(error, "strerror", None) or getattr(error, "error_code", None) or type(error).__name__


def missing_package(needer: str, error: ImportError) -> SetUpFault:
    package = (error.name or "its driver").partition(".")[0]
    extra = {"psycopg": "postgres", "boto3": "s3", "botocore": "s3"}.get(package)
    cure = f"Install mdp-order's extra `{extra}`, or run" if extra else "Run"
    name = {"psycopg": "'psycopg[binary]'", "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}
    return SetUpFault(
        f"{needer} needs the package {package}, which is not installed. "
        f"{cure} `pip install {name.get(package, package)}`."
    )

"""Runs for the outbox, and stores to deliver them to."""

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from flows_support import free_port, wait_for

from orderlib.tasks.tracking.history import COHORT_TAG, ESTIMATOR_TAG
from orderlib.tasks.tracking.outbox import Parcel, now
from orderlib.tasks.tracking.runlog import Entry, RunLog
from orderlib.tasks.workspace.claims import claim

NOBODY = 65534
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0


def leave(workspace, log, status="FINISHED", patients=("a",), experiment="mdp-order"):
    """A run in the outbox, as a command that died would have left it."""
    with claim(workspace.outbox) as folder:
        parcel = Parcel(workspace, folder)
        parcel.write(Entry(experiment=experiment, log=log, started=now(), ended=now(), status=status))
        parcel.files.mkdir()
        cohort = {"patients": [{"id": patient, "included": True} for patient in patients]}
        (parcel.files / "result.json").write_text(json.dumps({"cohort": cohort}))
    return parcel


def cohort_log(cohort="one", tau="0.5", **tags):
    usual = {"order": "2", "version": "1.0", "data_digest": "d", ESTIMATOR_TAG: "e"}
    return RunLog(
        name=cohort, parameters={"tau": tau}, tags={"cohort": cohort, COHORT_TAG: cohort} | usual | tags
    )


@contextmanager
def postgresql(user, password):
    """Yield the port of a new PostgreSQL server on loopback, which asks for the password."""
    if os.name == "nt":
        pytest.skip("the tests stop PostgreSQL with a POSIX signal")
    psycopg = pytest.importorskip("psycopg")
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    if not any(found):
        pytest.skip("PostgreSQL's initdb is not installed")
    programs, port = Path(next(filter(None, found))).resolve().parent, free_port()
    with tempfile.TemporaryDirectory(prefix="mdp-order-postgresql-") as folder:
        how = {"cwd": folder, "stdout": subprocess.DEVNULL}
        Path(folder, "password").write_text(password)
        if IS_ROOT:  # PostgreSQL will not run as root.
            how |= {"user": NOBODY, "group": NOBODY, "extra_groups": []}
            for path in (folder, Path(folder, "password")):
                os.chown(path, NOBODY, NOBODY)
        options = ["--auth=scram-sha-256", "--pwfile=password", "--no-sync", "--no-locale", "--encoding=UTF8"]
        subprocess.run([programs / "initdb", "-D", "data", "-U", user, *options], check=True, **how)
        options = ["-h", "127.0.0.1", "-p", str(port), "-k", "", "-F", "--log_min_messages=panic"]
        with subprocess.Popen([programs / "postgres", "-D", "data", *options], **how) as server:

            def answers():
                assert server.poll() is None
                try:
                    login = {"user": user, "password": password, "dbname": "postgres"}
                    psycopg.connect(host="127.0.0.1", port=port, **login).close()
                except psycopg.OperationalError:
                    return False
                return True

            try:
                wait_for(answers)
                yield port
            finally:
                server.send_signal(2)  # Unlike SIGTERM, this does not wait for the clients to leave.

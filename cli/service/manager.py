"""Requests to Windows' service control manager."""

# pyright: reportMissingModuleSource=false

import subprocess
from collections.abc import Generator
from contextlib import contextmanager
from typing import Any

import pywintypes
import win32service as scm
import winerror
from win32serviceutil import WaitForServiceStatus

from ...core.errors import OpmdError
from ..child import command_line
from . import DAEMON, RECORDER
from .host import STOP_TIMEOUT_S

_TITLES = {DAEMON: "opmd daemon", RECORDER: "opmd recorder"}
_DESCRIPTIONS = {
    DAEMON: "Acquisition and denoising for wearable MEG.",
    RECORDER: "Records every run of the opmd daemon.",
}
_REMEDIES = {
    winerror.ERROR_ACCESS_DENIED: "Open a terminal with `Run as administrator`, and try again.",
    winerror.ERROR_SERVICE_MARKED_FOR_DELETE: "Close the window `Services`, and try again.",
}
# Load order group, tag, dependencies, account and password.
_UNCHANGED = None, False, None, None, None
# For a crash of the host itself. The host restarts the command.
_RECOVERY = {
    "ResetPeriod": 86_400,
    "RebootMsg": "",
    "Command": "",
    "Actions": [(scm.SC_ACTION_RESTART, 5000)],
}


def install(name: str, arguments: list[str]) -> None:
    """Make `opmd ARGUMENTS` a service that starts at boot, and start it. It must not be running."""
    # The environment's own interpreter: pywin32's pythonservice.exe does not find a venv.
    command = subprocess.list2cmdline(command_line(*arguments))
    kind = scm.SERVICE_WIN32_OWN_PROCESS, scm.SERVICE_AUTO_START, scm.SERVICE_ERROR_NORMAL
    with _opened(name) as (manager, service):
        if service:
            # An account that the administrator has chosen for it stays.
            scm.ChangeServiceConfig(service, *kind, command, *_UNCHANGED, _TITLES[name])
        else:
            access = scm.SERVICE_ALL_ACCESS
            service = scm.CreateService(
                manager, name, _TITLES[name], access, *kind, command, *_UNCHANGED
            )
        for setting, value in (
            (scm.SERVICE_CONFIG_DESCRIPTION, _DESCRIPTIONS[name]),
            (scm.SERVICE_CONFIG_FAILURE_ACTIONS, _RECOVERY),
            (scm.SERVICE_CONFIG_PRESHUTDOWN_INFO, int(1000 * STOP_TIMEOUT_S)),
        ):
            scm.ChangeServiceConfig2(service, setting, value)
        scm.StartService(service, None)
        WaitForServiceStatus(name, scm.SERVICE_RUNNING, 30)


def stop(name: str) -> None:
    """Stop a service gently and wait for that, if it exists and runs."""
    with _opened(name) as (_, service):
        if service:
            if scm.QueryServiceStatus(service)[1] == scm.SERVICE_RUNNING:
                scm.ControlService(service, scm.SERVICE_CONTROL_STOP)
            WaitForServiceStatus(name, scm.SERVICE_STOPPED, int(STOP_TIMEOUT_S))


def remove(name: str) -> bool:
    """Stop and delete a service. Return whether there was one."""
    stop(name)
    with _opened(name) as (_, service):
        if service:
            scm.DeleteService(service)
        return bool(service)


@contextmanager
def _opened(name: str) -> Generator[tuple[Any, Any]]:
    """The handles of the manager and of the service, or None. They close with their last use."""
    try:
        manager = scm.OpenSCManager(None, None, scm.SC_MANAGER_ALL_ACCESS)
        try:
            service = scm.OpenService(manager, name, scm.SERVICE_ALL_ACCESS)
        except pywintypes.error as error:
            if error.winerror != winerror.ERROR_SERVICE_DOES_NOT_EXIST:
                raise
            service = None
        yield manager, service
    except pywintypes.error as error:
        remedy = _REMEDIES.get(error.winerror, "Windows' Event Viewer, under System, may say why.")
        cause = error.strerror.rstrip(".")
        raise OpmdError(f"Cannot manage the service {name}: {cause}. {remedy}") from error

"""The process that the service control manager starts and stops."""

# pyright: reportMissingModuleSource=false

import threading
from pathlib import Path
from typing import Any

import pywintypes
import servicemanager
import win32service
import winerror
from win32serviceutil import ServiceFramework

from ...core.errors import ConfigError
from ..child import command_line
from . import DAEMON, RECORDER
from .keeper import KILL_AFTER_S, DailyLog, RestartPolicy, keep_running

STOP_TIMEOUT_S = KILL_AFTER_S + 10
# The chassis may be switched on hours later. But a recorder on a full disk stops trying, instead of
# leaving a trail of empty runs.
_POLICIES = {DAEMON: RestartPolicy(5.0), RECORDER: RestartPolicy(2.0, max_failures=10)}


def serve(name: str, logs: Path, arguments: list[str]) -> None:
    """Keep `opmd ARGUMENTS` running as the service `name`, until that is stopped."""
    stop = threading.Event()

    class ServiceHost(ServiceFramework):
        """The answers to the service control manager. pywin32 sets the names of the methods."""

        _svc_name_ = _svc_display_name_ = name

        def GetAcceptedControls(self) -> int:
            # Unlike the shutdown proper, the notice before it leaves time to flush.
            return super().GetAcceptedControls() | win32service.SERVICE_ACCEPT_PRESHUTDOWN

        def SvcStop(self) -> None:
            self.ReportServiceStatus(win32service.SERVICE_STOP_PENDING, int(1000 * STOP_TIMEOUT_S))
            stop.set()

        def SvcOtherEx(self, control: int, event_type: int, data: Any) -> None:
            if control == win32service.SERVICE_CONTROL_PRESHUTDOWN:
                self.SvcStop()

        def SvcRun(self) -> None:
            self.ReportServiceStatus(win32service.SERVICE_RUNNING)
            log = DailyLog(logs, name)
            status = keep_running(command_line(*arguments), _POLICIES[name], log, stop)
            if status and not stop.is_set():
                # Windows shows it in `sc query` and in its event log.
                failed = winerror.ERROR_SERVICE_SPECIFIC_ERROR
                self.ReportServiceStatus(win32service.SERVICE_STOPPED, 0, failed, min(status, 255))

    servicemanager.Initialize(name, servicemanager.__file__)
    servicemanager.PrepareToHostSingle(ServiceHost)
    try:
        servicemanager.StartServiceCtrlDispatcher()
    except pywintypes.error as error:
        raise ConfigError("Only Windows itself runs this. Use `opmd service install`.") from error

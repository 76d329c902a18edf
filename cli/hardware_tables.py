"""The tables that `opmd devices` and `opmd sensors` print."""

import json
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ..core.errors import OpmdError, listing
from ..drivers import discovery
from ..drivers.ni import NiSettings
from ..drivers.quspin.request import SensorRequest

log = logging.getLogger(__name__)

Row = dict[str, Any]


def show_devices(settings: NiSettings, as_json: bool) -> None:
    """List NI modules and QuSpin ports, each even if the other fails. Only NI's failure raises."""
    modules, ports, failure = [], [], None
    try:
        modules = discovery.find_ni_devices(settings)
    except OpmdError as error:
        failure = OpmdError(str(error))
    try:
        ports = discovery.find_sensor_ports()
    except OpmdError as error:
        log.warning("%s", error)
    if as_json:
        print(json.dumps({"ni": list(map(asdict, modules)), "quspin": list(map(asdict, ports))}))
    else:
        if modules:
            cells = (asdict(module).values() for module in modules)
            _print(_table(("NI device", "Product", "Serial number", "Simulated"), cells))
        elif not failure:
            print(discovery.NO_DEVICES)
        if ports:
            cells = (asdict(port).values() for port in ports)
            _print(_table(("QuSpin port", "Serial number", "Description"), cells))
        else:
            print("No QuSpin port (an FTDI FT232R) was found on this machine.")
    if failure:
        raise failure


def follow_order(request: Callable[[Row], Row], order: SensorRequest, as_json: bool) -> None:
    """Send the request, show a live table until every sensor has finished, and print the result."""
    rows = request(order.model_dump())["sensors"]
    console = Console(stderr=True)
    steps: dict[str, str] = {}
    with Live(console=console, transient=True, auto_refresh=False) as live:
        # A status does not wait for the end of someone else's action.
        while busy := [r for r in rows if r["state"] == "busy" and r["action"] == order.action]:
            if console.is_terminal:
                live.update(_sensor_table(rows), refresh=True)
            else:
                begun = [r for r in busy if r["step"] not in ("status", steps.get(r["name"]))]
                steps |= {row["name"]: row["step"] for row in begun}
                for step in dict.fromkeys(row["step"] for row in begun):
                    names = listing(row["name"] for row in begun if row["step"] == step)
                    log.info("%s: waiting for %s", names, step)
            time.sleep(0.1)
            rows = request({"action": "status", "sensors": order.sensors})["sensors"]
    if as_json:
        print(json.dumps({"sensors": rows}))
    else:
        _print(_sensor_table(rows))
        for note in dict.fromkeys(row["note"] for row in rows if row["note"]):
            print(f"{listing(row['name'] for row in rows if row['note'] == note)}: {note}")
    status, passed = order.action == "status", ("done", "skipped")
    if failed := [r for r in rows if (not r["responding"] if status else r["state"] not in passed)]:
        cause = failed[0]["note"] or "It has gone silent. Check its power and its cable."
        raise OpmdError(
            f"{order.action.capitalize()} failed on {listing(row['name'] for row in failed)}. "
            f"{failed[0]['name']}: {cause}"
        )


def _sensor_table(rows: list[Row]) -> Table:
    def cells(row: Row) -> list[object]:
        readings = row["readings"]
        state = f"{row['action']} {row['state']}" if row["action"] != "status" else "ok"
        if row["unfinished"] and row["state"] != "failed":
            state = "needs " + ", ".join(sorted(row["unfinished"], key=lambda s: s == "calibrate"))
        if row.get("fault") and row["state"] != "failed":
            state = row["fault"]
        return [
            row["name"],
            "locked"
            if readings["laser_lock"]
            else {True: "on", False: "off"}.get(readings["laser_on"]),
            readings["temperature_lock"],
            readings["temperature_error"] and f"{readings['temperature_error']:+.3f}",
            *(readings[key] and round(readings[key]) for key in ("bz_pt", "by_pt", "b0_pt")),
            readings["gain"],
            row["step"] + "..." if row["step"] else state if row["responding"] else "no answer",
        ]

    titles = ("Sensor", "Laser", "T lock", "T error", "Bz pT", "By pT", "B0 pT", "Gain", "State")
    return _table(titles, map(cells, rows))


def _table(titles: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    table = Table(*titles, box=None, pad_edge=False)
    for row in rows:
        words = (("yes" if cell else "no") if isinstance(cell, bool) else cell for cell in row)
        table.add_row(*(Text("-" if word is None else str(word)) for word in words))
    return table


def _print(table: Table) -> None:
    # A pipe has no width to fit, and must get names whole.
    console = Console()
    (console if console.is_terminal else Console(width=1000)).print(table)

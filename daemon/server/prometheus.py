"""The Prometheus endpoint."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ...core.errors import OpmdError
from ..realtime.runtime import Runtime


class Metrics(Collector):
    """A Prometheus collector of the latest status, so that a scrape stays off the hot path."""

    def __init__(self, runtime: Runtime, status: Callable[[], dict[str, Any]]) -> None:
        self._runtime, self._status = runtime, status

    def serve(self, port: int) -> Callable[[], None]:
        """Start the endpoint, and return the call that ends it."""
        host, registry = self._runtime.config.metrics.host, CollectorRegistry()
        registry.register(self)
        try:
            server, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise OpmdError(
                f"Cannot serve metrics on {host}:{port}: {error.strerror}. "
                "Choose another metrics.port or metrics.host."
            ) from error

        def close() -> None:
            server.shutdown()
            server.server_close()

        return close

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        learner, calibration = status["learner"] or {}, status["calibration"] or {}
        missing = status["missing_recorders"]
        capacity = status["history_s"] * status["rate"]
        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        by_stream: list[tuple[Any, str, str, Callable[[Mapping[str, Any]], float]]] = [
            (counter, "samples", "Index after the newest sample", lambda s: s["stop"]),
            (counter, "lost_samples", "Samples lost", lambda s: status["lost"] + s["lost"]),
            (
                gauge,
                "ring_fill_ratio",
                "History in use",
                lambda s: (s["stop"] - s["start"]) / capacity,
            ),
            (gauge, "behind_seconds", "Raw data not yet worked on", lambda s: s["behind_s"]),
            (gauge, "delivery_delay_seconds", "Hand-over to publication", lambda s: s["latency_s"]),
        ]
        for kind, name, text, value in by_stream:
            family = kind(f"opmd_{name}", text, labels=["stream"])
            for stream, state in status["streams"].items():
                family.add_metric([stream], value(state))
            yield family

        stages = counter("opmd_stage_seconds", "Time in each stage", labels=["stream", "stage"])
        for stream, consumer in self._runtime.streams.items():
            for stage, seconds in consumer.stage_seconds.copy().items():
                stages.add_metric([stream, stage], seconds)
        yield stages

        for kind, name, text, number in (
            (counter, "gaps", "Gaps in the raw stream", status["gaps"]),
            (counter, "models", "Models learnt live", learner.get("models")),
            (counter, "late_models", "Models that came late", learner.get("late")),
            (gauge, "bad_channels", "Channels that are masked", len(status["bad"])),
            (gauge, "shielding_db", "Raw over clean, 2-100 Hz", status["shielding_db"]),
            (gauge, "calibration_age_seconds", "Age of the calibration", calibration.get("age_s")),
            (gauge, "subscribers", "Connections to the data socket", status["subscribers"]),
            (gauge, "recorders", "Recorders that are running", len(status["recorders"])),
            (gauge, "missing_recorders", "Recorders fallen silent", len(missing)),
            (gauge, "warnings", "Warnings in the status", len(status["warnings"])),
        ):
            if number is not None:
                yield kind(f"opmd_{name}", text, value=number)

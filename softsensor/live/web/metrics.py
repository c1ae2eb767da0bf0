"""The service's state for Prometheus."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from softsensor.live.service.cycle import Service
from softsensor.live.service.signals import Value
from softsensor.live.service.writing import STATUS_CODES

_VALUES = ("The value sent", "The interval's lower limit", "The interval's upper limit", "The bias")


class ServiceCollector(Collector):
    """A sensor that is Bad has a status, and no values."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, status = self._service, self._service.status
        yield GaugeMetricFamily("softsensor_healthy", "1 while cycles succeed.", not status.problems)
        yield GaugeMetricFamily(
            "softsensor_laboratory_up", "0 while its query fails.", not service.laboratory.problem
        )
        yield CounterMetricFamily("softsensor_cycles", "Cycles since the start.", service.cycles)
        yield CounterMetricFamily("softsensor_failed_cycles", "Cycles that failed.", service.failed_cycles)
        yield GaugeMetricFamily(
            "softsensor_cycle_seconds", "How long the last cycle took.", service.cycle_seconds
        )
        codes = GaugeMetricFamily("softsensor_status", "192 Good, 64 Uncertain, 0 Bad.", labels=["sensor"])
        values = [
            GaugeMetricFamily(f"softsensor_{name}", f"{meaning}.", labels=["sensor", "target"])
            for name, meaning in zip(Value._fields, _VALUES, strict=True)
        ]
        for name, sensor in status.sensors.items():
            codes.add_metric([name], STATUS_CODES[sensor.status])
            for target, numbers in sensor.values.items():
                for family, value in zip(values, numbers, strict=True):
                    family.add_metric([name, target], value)
        yield from (codes, *values)

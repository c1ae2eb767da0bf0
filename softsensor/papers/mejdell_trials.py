"""The estimators of Mejdell and Skogestad's study, fitted on column A and analysed in its loop."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from softsensor.cases import column_a_loop, column_a_study
from softsensor.datasets import make_calibration_set
from softsensor.estimators import PCR, BrosilowEstimator, KalmanEstimator, ModifiedBrosilowEstimator
from softsensor.papers.finding import Curves
from softsensor.plants import LinearPlant
from softsensor.robust import LoopAnalysis

NOMINAL, ROBUST, CONTROL = "nominal_estimation", "robust_estimation", "robust_control"
DRAWS = 9
# Noise that lasts is an offset, so the paper's control weight cannot have integrated. This share of each
# output's scale is our guess at what it allowed.
ALLOWED_OFFSET = 0.1
_TITLES = {NOMINAL: "Nominal estimation", ROBUST: "Robust estimation", CONTROL: "Robust control"}
# The paper does not say which stages its smaller sets use.
_STAGES = {2: (10, 32), 3: (10, 21, 32), 5: (5, 13, 21, 29, 37), 41: range(1, 42)}
SENSORS = {count: [f"T{stage}" for stage in stages] for count, stages in _STAGES.items()}
INFERRED = ["L", "V", "zF"]


@dataclass(frozen=True, eq=False)
class Score:
    """μ of one estimator, or its median over random draws: ``curves`` and their ``peaks`` by test."""

    curves: pd.DataFrame
    peaks: pd.Series

    @classmethod
    def of(cls, analyses: Sequence[LoopAnalysis]) -> "Score":
        """Take the median at the frequencies that all the analyses share."""
        shared = pd.concat([each.curves for each in analyses], axis=1, join="inner").index
        values = np.median([each.curves.loc[shared] for each in analyses], axis=0)
        curves = pd.DataFrame(values, index=shared, columns=analyses[0].curves.columns)
        return cls(curves, pd.DataFrame([each.peaks for each in analyses]).median())

    def at(self, test: str, frequency: float) -> float:
        """Return μ at a frequency in rad/min."""
        return float(np.interp(frequency, self.curves.index, self.curves[test]))

    @property
    def steady(self) -> float:
        """The weighted nominal estimation error at 0.001 rad/min."""
        return self.at(NOMINAL, 0.001)


def peak_table(scores: Mapping[Any, Score], label: str = "Estimator") -> pd.DataFrame:
    """Return a row of peaks for each score."""
    rows = {
        name: {"Estimation at 0.001 rad/min": score.steady}
        | {f"{title}, peak": score.peaks[test] for test, title in _TITLES.items()}
        for name, score in scores.items()
    }
    return pd.DataFrame(rows).T.rename_axis(label)


def mu_plots(scores: Mapping[Any, Score], tests: Iterable[str] = (NOMINAL, CONTROL)) -> tuple[Curves, ...]:
    """Return a plot for each test, without the estimators whose μ is zero or infinite."""
    plots = []
    for test in tests:
        lines = {str(name): s.curves[test] for name, s in scores.items() if 0 < s.peaks[test] < np.inf}
        data = pd.concat(lines, axis=1).sort_index().interpolate("index")
        plots.append(Curves(_TITLES[test], data, "Frequency (rad/min)", "μ", True, True, limit=1.0))
    return tuple(plots)


class Trials:
    """Column A's linear model and loops, and the paper's estimators for them."""

    def __init__(self) -> None:
        self.study, self.loop, self.noisy_loop = column_a_study(), column_a_loop(), column_a_loop(noise=0.2)
        self.lenient_loop = column_a_loop(noise=0.2, allowed_offset=ALLOWED_OFFSET)
        self.plant = self.study.plant
        self.runs = make_calibration_set(self.plant)

    def score(self, estimator: Any, *, noise: bool = False) -> Score:
        """Analyse one estimator, with or without 0.2 °C of noise in the loop."""
        return Score.of([(self.noisy_loop if noise else self.loop).analyze(estimator)])

    def median_score(self, draw: Callable[[int], Any]) -> Score:
        """Analyse the estimators that ``draw`` makes from each seed."""
        return Score.of([self.loop.analyze(draw(seed)) for seed in range(DRAWS)])

    @cached_property
    def pcr(self) -> PCR:
        """Three components of all temperatures, from the noise-free factorial."""
        return PCR(3).fit(self.runs[self.plant.measurements], self.runs[self.plant.outputs])

    def noisy_pcr(self, columns: list[str], components: int, *, open_loop: bool = False) -> Score:
        """Score PCR that is calibrated with 0.1 °C of noise."""

        def draw(seed: int) -> PCR:
            runs = make_calibration_set(self.plant, open_loop=open_loop, noise=0.1, random_state=seed)
            return PCR(components).fit(runs[columns], runs[self.plant.outputs])

        return self.median_score(draw)

    @cached_property
    def by_count(self) -> dict[int, Score]:
        """:meth:`noisy_pcr` for each number of temperatures."""
        return {count: self.noisy_pcr(names, min(count, 3)) for count, names in SENSORS.items()}

    def kalman(self, name: str, count: int = 41, **settings: Any) -> KalmanEstimator:
        """Return one of K1 to K4 on ``count`` temperatures and the inputs."""
        estimator = KalmanEstimator(self.plant, **self.study.kalman[name], **settings)
        return estimator.fit(self.runs[SENSORS[count] + self.plant.inputs])

    def brosilow(self, count: int = 41, **settings: Any) -> BrosilowEstimator:
        """Return Brosilow's estimator of ``zF`` and ``F`` on ``count`` temperatures and the inputs."""
        estimator = BrosilowEstimator(self.plant, ["zF", "F"], **settings)
        return estimator.fit(self.runs[SENSORS[count] + self.plant.inputs])

    def modified_brosilow(self, error: float = 0.0, seed: int = 0) -> ModifiedBrosilowEstimator:
        """Return the modified estimator, from gains with a relative random error in each element."""
        gains = self.plant.gain(None, INFERRED)
        gains *= 1 + error * np.random.default_rng(seed).standard_normal(gains.shape)
        plant = LinearPlant.from_gains(gains, inputs=self.plant.inputs, outputs=self.plant.outputs)
        return ModifiedBrosilowEstimator(plant).fit(self.runs[plant.measurements], self.runs[plant.outputs])

    def score_condition(self, *, open_loop: bool = False) -> float:
        """Return the condition number of the three scores of a noise-free calibration set."""
        temperatures = make_calibration_set(self.plant, open_loop=open_loop)[self.plant.measurements]
        values = np.linalg.svd(temperatures - temperatures.mean(), compute_uv=False)
        return float(values[0] / values[2])

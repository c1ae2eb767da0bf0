"""Mejdell and Skogestad, "Estimators for ill-conditioned plants: high-purity distillation".

The paper prints neither its weights nor its tunings, so its rankings can be reproduced but not its curves.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from softsensor.core.display.progress import progress
from softsensor.core.display.text import number
from softsensor.estimators import PCR
from softsensor.papers.finding import Curves, Finding, agreement
from softsensor.papers.mejdell_trials import (
    ALLOWED_OFFSET,
    CONTROL,
    DRAWS,
    INFERRED,
    NOMINAL,
    ROBUST,
    SENSORS,
    Score,
    Trials,
    mu_plots,
    peak_table,
)
from softsensor.robust import EstimatorLoop

# What the paper's words are taken to mean, as ratios of μ.
_ALIKE, _CLEARLY, _DRASTICALLY = 1.1, 2.0, 3.0


def findings() -> list[Finding]:
    """Return the findings of the paper's sections 5 and 6, each beside what is computed here."""
    steps = (
        _pcr_and_kalman,
        _pcr_and_kalman_with_noise,
        _time_responses,
        _pcr_with_inputs,
        _kalman_filters,
        _brosilow,
        _model_error,
        _number_of_temperatures,
        _sensor_locations,
        _conditioning,
        _calibration,
    )
    trials, found = Trials(), []
    with progress("Mejdell and Skogestad", len(steps)) as bar:
        for step in steps:
            found.append(step(trials))
            bar.advance()
    return found


def _alike(*values: float) -> bool:
    return max(values) < _ALIKE * min(values)


def _listed(values: list[float]) -> str:
    return ", ".join(number(value) for value in values)


def _rivals(trials: Trials, loop: EstimatorLoop) -> dict[str, Score]:
    rivals = {"Exact measurements": None, "PCR": trials.pcr, "Kalman K1": trials.kalman("K1")}
    return {name: Score.of([loop.analyze(estimator)]) for name, estimator in rivals.items()}


def _pcr_and_kalman(trials: Trials) -> Finding:
    scores = _rivals(trials, trials.loop)
    exact, pcr, kalman = scores.values()
    lead = pcr.at(NOMINAL, 1) / kalman.at(NOMINAL, 1)
    control = [score.peaks[CONTROL] for score in (pcr, kalman, exact)]
    best = min(pcr.at(CONTROL, omega) / exact.at(CONTROL, omega) for omega in exact.curves.index)
    return Finding(
        "Figure 4, upper: PCR against the Kalman filter",
        "The Kalman filter estimates significantly better at higher frequencies. In feedback the two do "
        "about equally well, and as well as exact measurements; at some frequencies PCR does even better.",
        f"At 1 rad/min PCR's estimation error is {number(lead, 2)} times the Kalman filter's. Robust control "
        f"peaks at {_listed(control)} for PCR, the filter and exact measurements. At its best frequency "
        f"PCR's μ is {best:.0%} of that with exact measurements. The weights and tunings are this "
        "project's, since the paper prints none.",
        agreement(lead > _CLEARLY, _alike(*control), best < 1),
        peak_table(scores),
        mu_plots(scores),
    )


def _pcr_and_kalman_with_noise(trials: Trials) -> Finding:
    scores = _rivals(trials, trials.lenient_loop)
    exact, pcr, kalman = scores.values()
    lead = pcr.at(NOMINAL, 1) / kalman.at(NOMINAL, 1)
    control = [score.peaks[CONTROL] for score in (pcr, kalman, exact)]
    integrating = trials.score(trials.pcr, noise=True).peaks[CONTROL]
    return Finding(
        "Figure 4, lower: the same with 0.2 °C of noise",
        "The paper draws one conclusion from both parts: the Kalman filter estimates better at higher "
        "frequencies, and in feedback the two do about as well as each other and as exact measurements.",
        f"At 1 rad/min PCR's estimation error is {number(lead, 2)} times the filter's. Robust control peaks "
        f"at {_listed(control)} for PCR, the filter and exact measurements. Noise that lasts is an offset, "
        f"so the control weight here allows one of {ALLOWED_OFFSET:.0%} of each output's scale, which is "
        f"our choice. A weight that allows none puts PCR at {number(integrating)}, and higher if the band "
        "starts lower.",
        agreement(lead > _CLEARLY, _alike(*control)),
        peak_table(scores),
        mu_plots(scores),
    )


def _time_responses(trials: Trials) -> Finding:
    runs = {
        "Outputs fed back": trials.study.responses(trials.pcr, feedback="outputs"),
        "Estimates fed back": trials.study.responses(trials.pcr),
    }
    periods = {"Feed rate": (0, 80), "Feed composition": (80, 120), "Setpoint": (120, 200)}
    errors = {
        name: np.maximum((run["yD"] - run["yD estimate"]).abs(), (run["xB"] - run["xB estimate"]).abs())
        for name, run in runs.items()
    }
    table = pd.DataFrame(
        {
            f"Largest estimation error, {name.lower()}": {
                k: e.loc[a:b].max() for k, (a, b) in periods.items()
            }
            for name, e in errors.items()
        }
    ).rename_axis("Step")
    run, worst = runs["Outputs fed back"], table.iloc[:, 0]
    # Richer feed raises xB; an inverse response is an estimate that first falls.
    change = run.loc[80:100, ["xB", "xB estimate"]] - run.loc[80, ["xB", "xB estimate"]]
    dip, rise = -change["xB estimate"].min(), change["xB"].max()
    swing = (run["yD"].max() - run["yD"].min()) / 2
    return Finding(
        "Figure 5: responses with PCR",
        "After steps in feed rate, feed composition and setpoint, the estimate is almost the true value, "
        "except for a small inverse response to the feed composition.",
        f"On the nonlinear column the estimate errs by at most {_listed(list(worst))} in mole fraction "
        f"after the three steps, while yD swings by ±{number(swing, 2)}. After the feed composition rises, "
        f"xB rises by {number(rise, 2)} and its estimate first falls by {number(dip, 2)}. The size of the "
        "setpoint step is ours.",
        agreement(worst.drop("Feed composition").max() < swing / 4, dip > rise / 4 > 0),
        table,
        tuple(
            Curves(f"{name}: {output}", run[[output, f"{output} estimate"]], "Time (min)", "Mole fraction")
            for name, run in runs.items()
            for output in trials.plant.outputs
        ),
    )


def _pcr_with_inputs(trials: Trials) -> Finding:
    scores = {}
    for count in (3, 41):
        scores[f"{count} temperatures"] = trials.by_count[count]
        scores[f"{count} temperatures, L and V"] = trials.noisy_pcr(SENSORS[count] + trials.plant.inputs, 5)
    few, few_inputs, many, many_inputs = scores.values()
    return Finding(
        "Section 5.1: PCR that also reads the inputs",
        "Adding the inputs improves PCR very little even at steady state, and makes its dynamic behaviour "
        "much worse.",
        "With 3 temperatures, adding L and V and a component for each takes the steady error from "
        f"{number(few.steady)} to {number(few_inputs.steady)}, and the nominal peak from "
        f"{number(few.peaks[NOMINAL])} to {number(few_inputs.peaks[NOMINAL])}. The paper does not give its "
        "set-up. Among 41 temperatures the unscaled inputs get next to no weight, so they neither help nor "
        f"harm: the peak goes from {number(many.peaks[NOMINAL])} to {number(many_inputs.peaks[NOMINAL])}.",
        agreement(
            few_inputs.steady > few.steady / _CLEARLY,
            few_inputs.peaks[NOMINAL] > _DRASTICALLY * few.peaks[NOMINAL],
        ),
        peak_table(scores, "PCR on"),
        mu_plots(scores),
    )


def _kalman_filters(trials: Trials) -> Finding:
    filters = {name: trials.kalman(name) for name in trials.study.kalman}
    scores = {name: trials.score(estimator, noise=True) for name, estimator in filters.items()}
    peaks = pd.DataFrame({name: score.peaks for name, score in scores.items()})
    trust = {name: np.linalg.norm(estimator.coef_[:, -2:]) for name, estimator in filters.items()}
    share, loss = trust["K1"] / trust["K4"], peaks["K4"][ROBUST] / peaks["K4"][NOMINAL]
    ordered = bool((peaks.idxmin(axis=1) == "K1").all() and (peaks.idxmax(axis=1) == "K4").all())
    quiet = {f"{name} without noise": trials.score(estimator) for name, estimator in filters.items()}
    quiet["K1 with integrating disturbances, without noise"] = trials.score(
        trials.kalman("K1", integrating=INFERRED)
    )
    offsets = [quiet[name].steady for name in ("K1 without noise", list(quiet)[-1])]
    return Finding(
        "Figure 6: four Kalman filters",
        "K1, which assumes so much noise on the inputs that it ignores them, is the best. K4, which trusts "
        "them, is the worst: reasonable nominally, but extremely poor with input uncertainty. Integrating "
        "disturbances would remove some of the steady offset.",
        f"With noise, robust control peaks at {_listed(list(peaks.loc[CONTROL]))} for K1 to K4. K1's steady "
        f"gain from the inputs is {share:.2%} of K4's. Input uncertainty multiplies K4's estimation peak by "
        f"{number(loss, 2)}. Integrating disturbances take K1's steady error from {offsets[0]:.3f} to "
        f"{offsets[1]:.3f}.",
        agreement(ordered, share < 0.01, loss > _DRASTICALLY, offsets[1] < offsets[0] / _CLEARLY),
        peak_table(scores | quiet, "Filter"),
        mu_plots(scores, (NOMINAL, ROBUST, CONTROL)),
    )


def _brosilow(trials: Trials) -> Finding:
    scores = {f"{count} temperatures": trials.score(trials.brosilow(count)) for count in SENSORS}
    nominal = [score.peaks[NOMINAL] for score in scores.values()]
    steady = max(score.steady for score in scores.values())
    slow_control = min(score.at(CONTROL, 0.001) for score in scores.values())
    lagged = scores["41 temperatures, inputs lagged 194 min"] = trials.score(trials.brosilow(input_lag=194))
    return Finding(
        "Figure 7: Brosilow's estimator",
        "It does poorly, and no better with more measurements. Nominally it works only at very low "
        "frequencies. A 194-minute lag on the inputs would correct the dynamics, but with input "
        "uncertainty control is poor even at low frequencies.",
        f"The nominal peaks are {_listed(nominal)} with 2, 3, 5 and 41 temperatures, though at "
        f"0.001 rad/min the error is at most {number(steady, 2)}; robust control there is at least "
        f"{number(slow_control, 2)}. The lag takes the nominal peak only to {number(lagged.peaks[NOMINAL])}, "
        f"and robust control to {number(lagged.peaks[CONTROL])}.",
        agreement(
            min(nominal) > _DRASTICALLY and nominal[-1] > min(nominal) / _ALIKE,
            steady < 1 < slow_control,
            lagged.peaks[NOMINAL] < _CLEARLY * trials.by_count[41].peaks[NOMINAL],
            lagged.peaks[CONTROL] > _DRASTICALLY,
        ),
        peak_table(scores, "Brosilow on"),
        mu_plots(scores),
    )


def _model_error(trials: Trials) -> Finding:
    perfect = trials.modified_brosilow()
    scores = {
        "Perfect model": trials.score(perfect),
        "1% error in the gains": trials.median_score(lambda seed: trials.modified_brosilow(0.01, seed)),
    }
    gap = np.linalg.norm(perfect.coef_ - trials.pcr.coef_) / np.linalg.norm(trials.pcr.coef_)
    before, after = (score.peaks[NOMINAL] for score in scores.values())
    original = trials.score(trials.brosilow()).peaks[NOMINAL]
    return Finding(
        "Figure 8: the modified Brosilow estimator",
        "Inferring the inputs as disturbances does much better than the original, and with exact gains "
        "equals PCR. But 1% of random error in the gains makes it drastically worse.",
        f"Its nominal peak is {number(before)} against the original's {number(original)}, and its gains "
        f"differ from PCR's by {gap:.0e} of their size. With the error the peak is {number(after)}, as the "
        f"median of {DRAWS} draws.",
        agreement(original > _CLEARLY * before, gap < 1e-6, after > _DRASTICALLY * before),
        peak_table(scores, "Gains"),
        mu_plots(scores),
    )


def _number_of_temperatures(trials: Trials) -> Finding:
    scores = {f"PCR, {count} temperatures": score for count, score in trials.by_count.items()}
    filters = {f"Kalman K1, {n} temperatures": trials.score(trials.kalman("K1", n)) for n in SENSORS}
    steady, filtered = ([score.steady for score in each.values()] for each in (scores, filters))
    control = [score.peaks[CONTROL] for score in scores.values()]
    falling = all(more < fewer for row in (steady, control, filtered) for fewer, more in pairwise(row))
    return Finding(
        "Figure 9: the number of temperatures",
        "With noise in the calibration set, more temperatures improve PCR's estimates and the control, most "
        "of all from two to three. The same holds for the Kalman filter.",
        f"With 2, 3, 5 and 41 temperatures PCR's error at 0.001 rad/min is {_listed(steady)}, and robust "
        f"control peaks at {_listed(control)} (medians of {DRAWS} draws). K1's error is {_listed(filtered)}. "
        "The stages of the smaller sets are our choice.",
        agreement(falling, bool(np.argmin(np.diff(steady)) == np.argmin(np.diff(control)) == 0)),
        peak_table(scores | filters),
        mu_plots(scores),
    )


def _sensor_locations(trials: Trials) -> Finding:
    random, runs, rows = np.random.default_rng(0), trials.runs, {}
    outputs = runs[trials.plant.outputs]
    for count in (3, 5, 10, 20):
        sets = [random.choice(trials.plant.measurements, count, replace=False) for _ in range(40)]
        # Each is exact without noise, so what noise of 0.1 °C does to it is all of its steady error.
        errors = [0.1 * np.linalg.norm(PCR(3).fit(runs[names], outputs).coef_) for names in sets]
        low, middle, high = np.quantile(errors, [0.1, 0.5, 0.9])
        rows[count] = {
            "Best tenth": low,
            "Median": middle,
            "Worst tenth": high,
            "Worst over best": high / low,
        }
    table = pd.DataFrame(rows).T.rename_axis("Temperatures")
    spread = list(table["Worst over best"])
    return Finding(
        "Section 5.4: where the temperatures are",
        "With many temperatures, their locations matter much less than with two or three.",
        "Over 40 random sets of 3, 5, 10 and 20 stages, the error that 0.1 °C of noise causes in PCR differs "
        f"between the worst and the best tenth of the sets by factors of {_listed(spread)}.",
        agreement(spread[0] > _CLEARLY * spread[-1]),
        table,
    )


def _conditioning(trials: Trials) -> Finding:
    plant = trials.plant
    ours = [
        float(np.linalg.cond(plant.gain(names, INFERRED))) for names in (plant.outputs, plant.measurements)
    ]
    table = pd.DataFrame(
        {"Published": [165, 321, 4.7], "Computed": [*ours, trials.score_condition()]},
        index=pd.Index(["G′", "F′", "Scores T"], name="Condition number of"),
    )
    return Finding(
        "Section 6: what each method inverts",
        "The modified Brosilow estimator works with gains of condition number 165 and 321, while PCR inverts "
        "scores of condition number 4.7.",
        f"The three are {_listed(list(table['Computed']))}.",
        agreement(*np.isclose(table["Computed"], table["Published"], rtol=0.01)),
        table,
    )


def _calibration(trials: Trials) -> Finding:
    scores = {
        "Outputs specified": trials.by_count[41],
        "Steps in the inputs": trials.noisy_pcr(SENSORS[41], 3, open_loop=True),
    }
    closed, opened = (score.steady for score in scores.values())
    conditions = [trials.score_condition(), trials.score_condition(open_loop=True)]
    return Finding(
        "Section 6: closed-loop against open-loop calibration",
        "Calibration data should come from the column under feedback. Open-loop steps excite only the "
        "strong directions.",
        f"With steps in the inputs that keep the products in the same range, the scores' condition number "
        f"goes from {number(conditions[0], 2)} to {number(conditions[1], 2)}. With 0.1 °C of noise PCR's "
        f"error at 0.001 rad/min goes from {number(closed)} to {number(opened)} (medians of {DRAWS} draws).",
        agreement(conditions[1] > _DRASTICALLY * conditions[0], opened > _DRASTICALLY * closed),
        peak_table(scores, "Calibration").assign(**{"Condition of the scores": conditions}),
        mu_plots(scores),
    )

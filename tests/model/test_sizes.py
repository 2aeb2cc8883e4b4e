"""Every size has a limit, and is refused before anything is allocated for it."""

import itertools
import tracemalloc

import pytest

import lmi_design as ld
from lmi_design.files import access

HUGE = 10**19
ASKS = {
    "runs": lambda d: ld.simulate(d, runs=HUGE),
    "steps": lambda d: ld.simulate(d, steps=10**5000),
    "runs times record": lambda d: ld.simulate(d, attack=ld.ReplayAttack(10**7), runs=10**4),
    "record": lambda d: ld.ReplayAttack(10**9),
    "window must": lambda d: ld.choose_beta(1e6, HUGE),
    "window must be a whole": lambda d: ld.false_detection_rate(3, 10**30),
    "window must be a": lambda d: ld.Monitor(d, window=HUGE),
    "window": lambda d: ld.write_report(d, "unused.html", window=10**8),
    "steps must": lambda d: ld.false_detection_rate(3, 9).probability_bound(10**400),
    "mean_steps": lambda d: ld.compare(d, mean_steps=HUGE),
    "runs must": lambda d: ld.compare(d, runs=HUGE),
    "record must": lambda d: ld.alarm_probability(d, 9, record=10**400),
    "limit of 1,219,512": lambda d: ld.alarm_probability(
        ld.synthesize(ld.examples.random_plant(40), 1.05, order=1), 10**7, record=10**7
    ),
    "deltas": lambda d: ld.tradeoff(d.plant, itertools.count(2)),
    "delta": lambda d: ld.synthesize(d.plant, 10**400),
    "restarts": lambda d: ld.synthesize(d.plant, 1.1, method="nlp", restarts=HUGE),
    "order": lambda d: ld.synthesize(d.plant, 1.1, order=HUGE),
    "sensors": lambda d: ld.synthesize(d.plant, 1.1, sensors=range(10**12)),
    "max_injection_rms": lambda d: ld.synthesize(d.plant, 1.1, max_injection_rms=10**400),
    "saturation": lambda d: ld.simulate(d, saturation=itertools.repeat(1)),
    "seconds": lambda d: ld.synthesize_for_detection(d.plant, probability=0.5, seconds=1e308),
    "above 0.999": lambda d: ld.synthesize_for_detection(
        d.plant, probability=0.9991, steps=100, beta=10
    ),
    "size limit": lambda d: ld.Plant([[0] * 30_000] * 2000, 1, 1),
    "B has shape": lambda d: ld.Plant(1, range(HUGE), 1),
}


@pytest.mark.parametrize("cause", ASKS)
def test_an_absurd_size_is_refused_by_name(motor_design, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ld.LMIDesignError, match=cause):
            ASKS[cause](motor_design)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("probability", "longest"), [(0.5, 600_000), (0.95, 300_000), (0.99, 60_000), (0.999, 6000)]
)
def test_the_longest_deadline_with_a_rule_is_as_the_reference_says(motor, probability, longest):
    assert ld.Deadline(longest, probability).runs(usual=1) >= 500
    with pytest.raises(ld.ArgumentError, match=f"above {longest:,} steps"):
        ld.synthesize_for_detection(motor, probability=probability, steps=longest + 1, beta=10)


def test_an_oversized_json_matrix_is_never_parsed(tmp_path, monkeypatch):
    wide = "[" + ",".join(["[" + "0," * 2999 + "0]"] * 1500) + "]"
    path, sizes, loads = tmp_path / "plant.json", [], access.json.loads
    monkeypatch.setattr(
        access.json, "loads", lambda text, **x: sizes.append(len(text)) or loads(text, **x)
    )
    path.write_text(f'{{"note": "[\\"", "A": {wide}, "B": 1, "C": 1, "dt": 1}}')
    with pytest.raises(ld.PlantError, match=r"\(1500, 3000\), above the size limit"):
        ld.load_plant(path)
    path.write_text(f'{{"A": 0.5, "B": 1, "C": 1, "dt": 1, "log": {wide}}}')
    assert ld.load_plant(path).n == 1
    assert max(sizes) < 100

from dataclasses import replace

import numpy as np
import pytest
from fitting import toy

from d0recoil.errors import InputError
from d0recoil.fitting import Background, fit_all, fit_covariances, fit_mass, fit_width, scores

N = 5e5
JETS = Background("jets", toy.falling(25), 0.03, 0.005)
TAUS = Background("taus", toy.falling(12), 0.02, 0.004)


@pytest.fixture(scope="module")
def templates():
    return toy.large_templates()


def mixed(templates, *backgrounds):
    return toy.expected(templates, N, 80.6, 2.4, [(each, each.fraction) for each in backgrounds])


@pytest.mark.parametrize("backgrounds", [(), (JETS, TAUS)])
def test_scores_predict_real_refits(templates, backgrounds):
    data = mixed(templates, *backgrounds)
    results = fit_all(data, templates, backgrounds=backgrounds)
    tables = scores(results, templates)
    for observable, where in (("mt", 168), ("mt", 110), ("mt", 230), ("pt", 84), ("met", 64)):
        refits = []
        for added in (20, -20):
            values = data[observable].values(flow=True).copy()
            values[where] += added
            changed = data | {observable: toy.from_values(observable, values)}
            refits.append(fit_all(changed, templates, backgrounds=backgrounds))
        for name, table in tables.items():
            shift = (refits[0][name].value - refits[1][name].value) / 2
            assert 20 * table[observable][where] / N == pytest.approx(shift, rel=0.02, abs=3e-5)
    for table in tables.values():
        for observable, score in table.items():
            assert score @ data[observable].values(flow=True) / N == pytest.approx(0, abs=2e-3)


def test_stat_is_the_spread_of_the_events_scores(templates):
    results = fit_all(mixed(templates), templates)
    columns = toy.observe(1_000_000, np.random.default_rng(1), mass=80.6, width=2.4)
    for name, table in scores(results, templates).items():
        each_event = sum(
            score[np.minimum(2 * columns[key], len(score) - 1).astype(int)]
            for key, score in table.items()
        )
        assert results[name].stat == pytest.approx(each_event.std() / np.sqrt(N), rel=0.02)
    assert results["mass_pt"].stat > 1.03 * results["mass_pt"].hesse


def test_scores_do_not_depend_on_the_sample_size(templates):
    small, large = (
        scores(fit_all(toy.expected(templates, n), templates), templates) for n in (1e5, 1e7)
    )
    assert small["mass_pt"]["pt"] == pytest.approx(large["mass_pt"]["pt"], abs=0.01)


def test_scores_need_the_fit_that_was_held(templates):
    results = fit_all(mixed(templates), templates)
    with pytest.raises(InputError, match="depends on width_mt"):
        scores({"mass_pt": results["mass_pt"]}, templates)


def test_background_uncertainty_equals_refits_with_moved_fractions(templates):
    data = mixed(templates, JETS, TAUS)
    results = fit_all(data, templates, backgrounds=[JETS, TAUS])
    up = [replace(each, fraction=each.fraction + each.uncertainty) for each in (JETS, TAUS)]
    moved = [fit_all(data, templates, backgrounds=b) for b in ([up[0], TAUS], [JETS, up[1]])]
    covariances = fit_covariances(results, templates)
    for row, (name, result) in enumerate(results.items()):
        assert result.value == pytest.approx(80.6 if name != "width_mt" else 2.4, abs=3e-4)
        shifts = [each[name].value - result.value for each in moved]
        assert list(result.background_shifts.values()) == pytest.approx(shifts, rel=0.03, abs=1e-4)
        assert result.uncertainties["backgrounds"] == pytest.approx(np.hypot(*shifts), rel=0.03)
        for source, size in result.uncertainties.items():
            assert covariances[source][row, row] == pytest.approx(size**2)
    assert abs(fit_all(data, templates)["width_mt"].value - 2.4) > 0.2


def test_stat_excludes_the_backgrounds(templates):
    data = mixed(templates, JETS)["mt"]
    result = fit_width(data, templates, mass=80.6, backgrounds=[JETS])
    score = scores({"width_mt": result}, templates)["width_mt"]["mt"]
    assert result.stat == pytest.approx(np.sqrt(score**2 @ data.values(flow=True)) / N, rel=0.01)
    assert result.stat < 0.95 * result.hesse
    assert np.hypot(result.stat, result.uncertainties["backgrounds"]) == pytest.approx(result.hesse)


def test_a_background_of_few_events_adds_its_noise(templates):
    rng = np.random.default_rng(3)
    data = mixed(templates, JETS)["mt"]
    results = [
        fit_mass(
            data,
            templates,
            backgrounds=[
                Background("jets", toy.histograms({"mt": rng.exponential(25, 3000)}), 0.03)
            ],
        )
        for _ in range(40)
    ]
    quoted = np.mean([each.uncertainties["backgrounds"] for each in results])
    assert np.std([each.value for each in results], ddof=1) == pytest.approx(quoted, rel=0.34)


def test_bad_backgrounds(templates):
    data = templates.at("mt")
    with pytest.raises(InputError, match=r"1\.5% as 0\.015"):
        replace(JETS, fraction=1.5)
    for backgrounds, message in (
        ([JETS, JETS], "name of its own"),
        ([replace(JETS, fraction=0.99), TAUS], "leaves no signal"),
        ([replace(JETS, hists={})], "background 'jets' is missing"),
        ([replace(JETS, hists=toy.histograms({"mt": []}))], "is empty"),
    ):
        with pytest.raises(InputError, match=message):
            fit_mass(data, templates, backgrounds=backgrounds)

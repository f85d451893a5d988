"""The everyday corrections of CMS analyses: a quantile map or a rescaling of each component alone.

Both work on U = -(u + boson) in bins of pT and jets, are made at the dilepton's pT and applied at
the true one, and follow a correction of the offset that is linear in the vertex count.
"""

import numpy as np

PT_EDGES, JET_BINS = (10, 20, 30, 50), 3
FEWEST = 20  # events; a bin with fewer takes the whole sample's
LEVELS = 0.5 + 0.5 * np.tanh(np.linspace(-4, 4, 101))


class Side:
    """Complex numbers stand for transverse vectors."""

    def __init__(self, boson, u, npv, njets):
        self.offset = np.polyfit(npv, u, 1)
        cell, parts = self.project(boson, u, npv, njets)
        cells = [parts[:, cell == i] for i in range((len(PT_EDGES) + 1) * JET_BINS)]
        cells = [each if each.shape[1] >= FEWEST else parts for each in cells]
        self.quantiles = np.array([np.quantile(each, LEVELS, axis=1).T for each in cells])
        self.mean = np.array([each.mean(axis=1) for each in cells])
        self.rms = np.array([each.std(axis=1) for each in cells])

    def project(self, boson, u, npv, njets):
        turned = -(u - np.polyval(self.offset, npv) + boson) * np.conj(boson) / abs(boson)
        cell = np.searchsorted(PT_EDGES, abs(boson)) * JET_BINS + np.minimum(njets, JET_BINS - 1)
        return cell.astype(int), np.array([turned.real, turned.imag])


def correct(method, data, simulation, boson, u, npv, njets):
    cell, parts = simulation.project(boson, u, npv, njets)
    if method == "rescaling":
        stretch = (data.rms / simulation.rms)[cell].T
        parts = data.mean[cell].T + (parts - simulation.mean[cell].T) * stretch
    else:
        for i, (old, new) in enumerate(zip(simulation.quantiles, data.quantiles, strict=True)):
            rows = np.flatnonzero(cell == i)
            for k in range(2):
                parts[k, rows] += np.interp(parts[k, rows], old[k], new[k] - old[k])
    return np.polyval(data.offset, npv) - boson - (parts[0] + 1j * parts[1]) * boson / abs(boson)

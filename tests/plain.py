"""The obvious versions of the hot loops, in awkward, vector, hist and NumPy.

The tests hold the compiled loops to them, and the benchmarks time them as baselines.
"""

import awkward as ak
import hist
import numpy as np
import vector

from d0recoil.templates.binning import mass_axis, observable_axis


class PlainLibrary:
    """``searchsorted`` on the cumulative cells, then the rotation. No bin borrows."""

    def __init__(self, library):
        self.pt, self.psi, self.u = library.hist.axes
        self.recoils = self._cumulative(library.hist.values().reshape(self.pt.size, -1))
        self.wide_pt, self.folded, self.wide_u, wide_sum_et = library.sum_et_angles.axes
        self.sum_et = library.sum_et_hist.axes[2]
        merged = library.sum_et_hist[{"pt": hist.rebin(edges=self.wide_pt.edges.tolist())}].values()
        angles = library.sum_et_angles.values()[..., wide_sum_et.index(self.sum_et.centers)]
        joint = merged[:, None] * angles / (angles.sum(axis=1, keepdims=True) + 1e-300)
        self.sums = self._cumulative(joint.reshape(-1, self.sum_et.size))

    @staticmethod
    def _cumulative(rows):
        rows = rows + 1e-300
        return np.cumsum(rows / rows.sum(axis=1, keepdims=True))

    @staticmethod
    def _within(axis, bins, rng):
        return axis.edges[bins] + axis.widths[bins] * rng.random(len(bins))

    def sample(self, boson, *, rng):
        pt, phi = np.asarray(boson.pt), np.asarray(boson.phi)
        row = np.minimum(np.searchsorted(self.pt.edges, pt, side="right"), self.pt.size) - 1
        cell = np.searchsorted(self.recoils, row + rng.random(len(pt)))
        angle, size = np.divmod(cell % (self.psi.size * self.u.size), self.u.size)
        u, psi = self._within(self.u, size, rng), self._within(self.psi, angle, rng)
        cell = self.pt.centers[row], np.minimum(psi, 2 * np.pi - psi), u
        axes, phi = (self.wide_pt, self.folded, self.wide_u), phi + psi
        bins = [np.searchsorted(a.edges[1:-1], x) for a, x in zip(axes, cell, strict=True)]
        row = np.ravel_multi_index(bins, [axis.size for axis in axes])
        found = np.searchsorted(self.sums, row + rng.random(len(pt))) % self.sum_et.size
        sum_et = self._within(self.sum_et, found, rng)
        return vector.zip({"px": u * np.cos(phi), "py": u * np.sin(phi), "sum_et": sum_et})


def look_up(table, x):
    x = np.asarray(x)
    if table is None:
        return np.ones(len(x))
    if table.points is not None:
        return np.interp(x, table.points, table.values)
    return np.array(table.values)[np.searchsorted(table.edges[1:-1], x, side="right")]


def measure_w(generated, detector, recoil, errors):
    """The lepton, the recoil and the efficiency. ``errors`` are four rows of unit normals."""
    photons = generated.photons
    near = photons.deltaR(generated.l1) < detector.cone
    out_of_cone = photons[~near & (abs(photons.eta) < detector.photon_eta)]
    true = vector.zip(
        {k: generated.l1[k] + ak.sum(photons[k][near], axis=1) for k in ("px", "py", "pz")}
    )
    terms, energy, eta = detector.resolution, true.p, true.eta
    limited = np.minimum(abs(eta), 1.5)
    sampling = terms.sampling * np.exp(terms.sampling_growth * (np.cosh(limited) - 1))
    sampling = sampling + (terms.material + terms.material_slope * limited) / np.sqrt(energy)
    sigma = np.sqrt(terms.constant**2 + sampling**2 / energy + (terms.noise / energy) ** 2)
    energy = np.maximum(detector.scale * energy + detector.offset + energy * sigma * errors[2], 0)
    vertex_z = detector.vertex_spread * errors[0]
    eta = eta + detector.eta_resolution * errors[1]
    phi = true.phi + detector.phi_resolution * errors[3]
    detector_eta = np.arcsinh(np.sinh(eta) + vertex_z / detector.radius)
    unit = vector.zip({"pt": np.ones(len(phi)), "phi": phi})

    u = vector.zip({k: getattr(recoil, k) + ak.sum(out_of_cone[k], axis=1) for k in ("px", "py")})
    gain = look_up(detector.window.energy, u.dot(unit)) - detector.window.leakage
    lepton = vector.zip({"pt": energy / np.cosh(eta) + gain, "phi": phi})
    u = u - unit * gain
    tables = detector.efficiency
    efficiency = (
        look_up(tables.u_parallel, u.dot(unit))
        * look_up(tables.sum_et, recoil.sum_et + ak.sum(out_of_cone.pt, axis=1))
        * look_up(tables.vertex_z, vertex_z)
        * look_up(tables.pt, lepton.pt)
        * look_up(tables.eta, detector_eta)
    )
    return lepton, detector_eta, u, efficiency


def fill_templates(generated, detector, recoil, errors, selection, line_shape):
    lepton, eta, u, efficiency = measure_w(generated, detector, recoil, errors)
    met = -(lepton + u)
    mt = np.sqrt(2 * abs(lepton.pt) * met.pt * (1 - np.cos(lepton.deltaphi(met))))
    passed = (lepton.pt > selection.lepton_pt) & (abs(eta) < selection.lepton_eta)
    passed = passed & (met.pt > selection.min_met) & (u.pt < selection.max_recoil)
    passed = np.asarray(passed & (mt > selection.mt[0]) & (mt < selection.mt[1]))
    mass, weight = generated.boson.mass[passed], efficiency[passed]
    return {
        name: hist.Hist(observable_axis(name), mass_axis(line_shape)).fill(
            values[passed], mass, weight=weight
        )
        for name, values in (("mt", mt), ("pt", lepton.pt), ("met", met.pt))
    }

"""`cosim.science`: fly one pair or two, and find what their instruments' errors do to the geoid."""

import contextlib
import math
import numbers
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from cosim.geoid import calibration, harmonics, lumped, pairs, recovery, sampling
from cosim.geoid.lumped import Pair, SingularError, Spectrum
from cosim.geoid.recovery import Observed, Recovery
from cosim.planning import planner
from cosim.planning.plan import Plan
from cosim.planning.system import Probe
from cosim.planning.world import world
from cosim.reports.science import PairEntry, Science, ScienceSummary, Solution
from cosim.results.files import removed, storing, write_durably, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import RECOVERED, RESULT_FILES, SCIENCE
from cosim.results.inputs import store_scenario
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.simulation.master.opening import open_master
from cosim.studies.run import resolve
from cosim.studies.science import level_1b as products
from cosim.verdicts.stream import FAST_BATCH_S, Array
from fmus.ports import TICKS_PER_FIX
from fmus.toolchain.build import Say
from fmus.toolchain.native.loops import compiled
from orbit.errors import InputError, gathering_warnings
from orbit.gravity.field import GravityField
from orbit.maths.earth import EQUATORIAL_RADIUS_M
from orbit.motion.integrator import Coast, node_spacing_for
from orbit.time.timescales import DAY_S

Source: TypeAlias = str | os.PathLike[str] | Scenario

MOST_DAYS, MOST_DAYS_SOLVED = 3660, 100
"""The second is also the longest flight, whose series are held in memory."""
SECOND_PAIR, LEVEL_1B = "second-pair", "level-1b"
"""Folders within the result's."""
_FILTERS_S = 14400
"""A solution's filters take about this much of a flight."""
_FINER_STEP = 2.5
"""The integrator's usual step would leave errors in the range above those of the instruments."""


def science(
    scenario: Source,
    second: Source | None = None,
    *,
    set: Mapping[str, object] | None = None,
    degree: int = pairs.USUAL_DEGREE,
    days: float = pairs.USUAL_DAYS,
    raw: bool = False,
    solve: bool = False,
    level_1b: bool = False,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    say: Say = None,
) -> Science:
    """Give the geoid's error for each degree, from `days` of an in-line pair, or of two together.

    Each scenario is flown for its duration, with the changes in `set`, for the spectra of its
    errors. `raw` leaves the accelerometers' scales and delays unfitted. `solve` flies all `days`
    and recovers a field by least squares. `level_1b` writes what was flown in GRACE-FO's format.

    The folder `out`, or a new one under `runs/`, gets science.json and, unless `report` is false,
    report.html. Bad input raises `InputError`, and a flight that breaks `RunError`.
    """
    _check_request(degree, days, solve)
    given = [resolve(each, set=set) for each in (scenario, second) if each is not None]
    if len(given) == 2 and (seed := given[0]["seed"]) == given[1]["seed"]:
        # One seed would give both pairs the same noise.
        given[1] = resolve(given[1], seed=(seed + 1) % 2**63)
    name = " and ".join(each.name for each in given)
    warned = list(dict.fromkeys(text for each in given for text in each.warnings))
    with gathering_warnings(warned), contextlib.ExitStack() as stack:
        flights = [_Flight(each, days if solve else None, level_1b) for each in given]
        pairs.check_coverage([flight.pair for flight in flights], degree, days, solve)
        start = _start_field(flights, degree) if solve else None
        writes, first = (*RESULT_FILES, SECOND_PAIR, LEVEL_1B), flights[0].scenario
        claim = stack.enter_context(claimed(out, f"{name}-science", first, writes=writes))
        stack.enter_context(storing(f"the results to {claim.folder}", "run the command again."))
        on_failure = stack.enter_context(contextlib.ExitStack())
        for inner in (SECOND_PAIR, LEVEL_1B):
            on_failure.callback(shutil.rmtree, claim.folder / inner, ignore_errors=True)
        on_failure.callback(removed, claim.folder / RECOVERED)
        stored = {claim.folder: claim.scenario}
        for flight in flights[1:]:
            (folder := claim.folder / SECOND_PAIR).mkdir()
            stored[folder] = store_scenario(flight.scenario, folder)
        spectra, observed = [], []
        for flight, (folder, copy) in zip(flights, stored.items(), strict=True):
            flown = fly(copy, say, folder / LEVEL_1B if level_1b else None)
            # A poor control holds neither the nominal radius nor the distance.
            vectors = flown.position, flown.position[0] - flown.position[1]
            radius, distance = (float(np.linalg.norm(x, axis=-2).mean()) for x in vectors)
            pair = flight.pair._replace(radius=radius, distance=distance)
            spectra.append((pair, calibration.flown_spectrum(flown, pair, raw)))
            if start:
                observed += [recovery.observe(flown, pair, flight.true, start.field, degree, raw)]
            del flown, vectors
        solution = _solve(observed, start, degree, claim.folder, say) if start else None
        summary = _budget(name, flights, spectra, degree, days, raw, solution)
        write_summary(claim.folder / SCIENCE, {**summary, "warnings": warned, **(solution or {})})
        on_failure.pop_all()
    result = Science(claim.folder)
    if report:
        result.write_report()
    return result


class _Flight:
    """A scenario as it will be flown, once all that can be refused has been."""

    def __init__(self, scenario: Scenario, solved_days: float | None, level_1b: bool) -> None:
        plants = planner.plan(scenario).system.of_role("plant")
        around = world(scenario, len(plants), scenario["fidelity"] != "full")
        self.pair = pairs.pair_of(around.states, around.references)
        settled_s, changes = scenario["verdict.settle"], dict[str, object]()
        if solved_days:
            span_s = max(solved_days * DAY_S + _FILTERS_S, pairs.SHORTEST_S)
            changes["duration"] = math.ceil(settled_s + span_s)
        if (solved_days or level_1b) and not scenario["environment.gravity_step"]:
            step_s = node_spacing_for(around.field.degree)
            changes["environment.gravity_step"] = step_s / _FINER_STEP
        self.scenario = scenario = planner.load_scenario(scenario, changes)
        _probes(planner.plan(scenario), level_1b)
        shortest_s, longest_s = settled_s + pairs.SHORTEST_S, (MOST_DAYS_SOLVED + 1) * DAY_S
        if not shortest_s <= scenario["duration"] <= settled_s + longest_s:
            cause = f"is {scenario['duration']:g} s, but the spectra of the errors take from "
            cause += f"{pairs.SHORTEST_S:g} s to {MOST_DAYS_SOLVED} days after verdict.settle"
            raise scenario.error("duration", cause, f"fly a day, or at least {shortest_s:g} s")
        if level_1b and around.epoch.second % 1:
            cause = "has a fraction of a second, but Level-1B's times are whole seconds"
            raise scenario.error("epoch", cause, "give an epoch on a whole second")
        forces = scenario["environment.sun_moon"], scenario["environment.tides"]
        self.true = Coast(around.field, around.epoch, *forces, compiled)


def fly(scenario: Scenario, say: Say = None, level_1b: Path | None = None) -> sampling.Flown:
    """Fly a pair, and return its series after settling. Write Level-1B into a folder, if given."""
    plan = planner.plan(scenario)
    probes, sampler = _probes(plan, bool(level_1b)), sampling.Sampler(plan.settled_s)
    writer = products.Writer(level_1b, plan.epoch, scenario.name) if level_1b else None
    every_probe = [probe for each in probes.values() for probe in each]
    seconds, timeout_s = math.ceil(scenario["duration"]), scenario["supervision.timeout"]
    with open_master(plan.system, every_probe, say=say, timeout_s=timeout_s) as master:
        if say:
            say(f"Flying {scenario.name} for {seconds / DAY_S:.3g} d")
        for first in range(0, seconds, FAST_BATCH_S):
            count = min(FAST_BATCH_S, seconds - first)
            chunk = master.advance(round(count / plan.system.tick_s))
            now = sampler.push({n: [chunk[p] for p in each] for n, each in probes.items()})
            if writer:
                writer.push(now)
    if writer:
        writer.close()
    return sampler.flown()


def _probes(plan: Plan, level_1b: bool) -> dict[str, list[Probe]]:
    """Return the probes of each port, at 10 Hz or at 1 Hz, or refuse a system that lacks one."""
    second, probes = round(1 / plan.system.tick_s), dict[str, list[Probe]]()
    for name in (*sampling.PLANT_PORTS, *products.PORTS * level_1b, *sampling.ORBIT_PORTS):
        members = plan.system.of_role("orbit" if name in sampling.ORBIT_PORTS else "plant")
        for member in members[: 1 if name in sampling.RANGES else 2]:
            if name not in (port.name for port in member.model.outputs):
                raise InputError(
                    f"{member.name} has no output {name}, from which the geoid's error comes.\n"
                    'Fix: fly the built-in satellites and orbits, with fidelity = "full".'
                )
            every = second // TICKS_PER_FIX if name in sampling.AT_TICKS else second
            probes.setdefault(name, []).append(Probe(member.name, name, every))
    return probes


def _check_request(degree: object, days: object, solve: bool) -> None:
    highest = recovery.MAX_DEGREE if solve else lumped.MAX_DEGREE
    most, way = (MOST_DAYS_SOLVED, "--solve") if solve else (MOST_DAYS, "the quick method")
    lowest = harmonics.LOWEST_DEGREE
    if not (isinstance(degree, numbers.Integral) and lowest <= int(degree) <= highest):
        fix = f"give a whole number from {lowest} to {highest}"
        raise InputError(f"The degree is {degree!r}, which {way} cannot reach.\nFix: {fix}.")
    if not (isinstance(days, numbers.Real) and 0 < float(days) <= most):
        fix = f"give a number above 0, and up to {most}"
        raise InputError(f"The days are {days!r}, which {way} cannot take.\nFix: {fix}.")


def _budget(
    name: str,
    flights: Sequence[_Flight],
    spectra: Sequence[tuple[Pair, Spectrum]],
    degree: int,
    days: float,
    raw: bool,
    solution: Solution | None,
) -> ScienceSummary:
    errors = lumped.geoid_errors(spectra, degree, days * DAY_S)
    dense = min(flight.pair.degree_resolved(days, lumped.DENSE_GAP) for flight in flights)
    if solution and degree > dense:
        # Sparse tracks tie the orders together, which the solution knows and the quick method not.
        errors *= solution["formal_error_m"] / errors[0]
    total, *parts = errors
    # The outlook is a solution to the highest degree that the orbits allow.
    totals = [(pair, each._replace(density=each.density[:, :1])) for pair, each in spectra]
    outlook, highest = total, min(dense, lumped.MAX_DEGREE)
    while outlook is total and highest > degree:
        with contextlib.suppress(SingularError):
            outlook = lumped.geoid_errors(totals, highest, days * DAY_S)[0]
        highest = 4 * highest // 5
    degrees = harmonics.LOWEST_DEGREE + np.arange(len(outlook))
    crossing = next((int(n) for n in degrees[outlook >= pairs.monthly_signal(degrees)]), None)
    return {
        **new_summary(name),
        "days": int(days) if days == int(days) else float(days),
        "calibration": "raw" if raw else "fitted",
        "degree": degrees[: len(total)].tolist(),
        "geoid_error_m": total.tolist(),
        "cumulative_m": float(np.linalg.norm(total)),
        "sources": {key: part.tolist() for key, part in zip(pairs.SOURCES, parts, strict=True)},
        "outlook_error_m": outlook.tolist(),
        "crossing_degree": crossing,
        "resolution_m": math.pi * EQUATORIAL_RADIUS_M / crossing if crossing else None,
        "pairs": [
            PairEntry(
                name=flight.scenario.name,
                altitude_m=pair.radius - EQUATORIAL_RADIUS_M,
                inclination_deg=math.degrees(pair.inclination),
                distance_m=pair.distance,
                flown_s=flight.scenario["duration"],
                frequency_hz=frequency.tolist(),
                error_asd=dict(zip(("total", *pairs.SOURCES), asd.T.tolist(), strict=True)),
            )
            for flight, (pair, (frequency, asd)) in zip(flights, spectra, strict=True)
        ],
    }


def _start_field(flights: Sequence[_Flight], degree: int) -> Recovery:
    """Return a field that misses the flown one by as much as the Earth changes in a month."""
    flown, key = flights[0].true.field, "environment.gravity_degree"
    if flights[-1].true.field.to_bytes() != flown.to_bytes():
        cause = "or environment.gravity_file differs between the pairs, but one field is solved"
        raise flights[-1].scenario.error(key, cause, "give both the same, as with --set")
    if flown.degree > lumped.MAX_DEGREE:
        cause = f"is {flown.degree}, more than --solve can take out of the range"
        raise flights[0].scenario.error(key, cause, f"fly degree {lumped.MAX_DEGREE} or less")
    degrees = range(harmonics.LOWEST_DEGREE, degree + 1)
    sizes = [pairs.monthly_signal(n) / flown.radius / math.sqrt(2 * n + 1) for n in degrees]
    sigma = np.repeat(sizes, [2 * n + 1 for n in degrees])
    change = sigma * np.random.default_rng(0).standard_normal(len(sigma))
    return Recovery(recovery.changed(flown, change), change, sigma**2)


def _solve(
    observed: Sequence[Observed], start: Recovery, degree: int, folder: Path, say: Say
) -> Solution:
    if say:
        say(f"Solving for {len(start.change)} coefficients")
    found = recovery.recover(observed, start.field, degree)
    error, sigma, radius = start.change + found.change, np.sqrt(found.variance), found.field.radius
    write_durably(folder / RECOVERED, _icgem(found.field.truncated(degree), sigma).encode())
    return Solution(
        solved_error_m=(radius * np.sqrt(harmonics.sum_by_degree(error**2))).tolist(),
        formal_error_m=(radius * np.sqrt(harmonics.sum_by_degree(sigma**2))).tolist(),
        error_over_variance=float(np.mean((error / sigma) ** 2)),
        coefficient_error_m=(radius * error).tolist(),
        coefficient_sigma_m=(radius * sigma).tolist(),
    )


def _icgem(field: GravityField, sigma: Array) -> str:
    """Return a field and the formal errors of its unknowns in the ICGEM format."""
    header = {
        "product_type": "gravity_field",
        "modelname": "dragfree_recovered",
        "earth_gravity_constant": repr(field.gm),
        "radius": repr(field.radius),
        "max_degree": field.degree,
        "errors": "formal",
        "norm": "fully_normalized",
        "tide_system": field.tide_system,
    }
    columns = np.stack([field.cosine, field.sine, *harmonics.coefficients(sigma)], axis=-1)
    lines = ["Recovered by dragfree from simulated data.", "begin_of_head"]
    lines += [f"{key:24}{value}" for key, value in header.items()]
    lines += ["key   L   M  C  S  sigma C  sigma S", "end_of_head"]
    for n, m in zip(*np.tril_indices(field.degree + 1), strict=True):
        lines.append(f"gfc {n:3} {m:3} " + " ".join(f"{x: .16e}" for x in columns[n, m]))
    return "\n".join([*lines, ""])

"""The GNSS receiver, and the radio link that brings the partner's fix."""

from collections.abc import Iterator

from fmus import ports
from fmus.declaration import NOISE, TIME, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, Part, Stage, at_fix, at_start, during, fix_output, outage
from gnc.signals import copy
from orbit.spacecraft import navigation

PORTS = navigation.Fix(
    fix_output("gnss_time", "s", "Time of the fix, since the epoch", kind="clock"),
    fix_output("gnss_position", "m", "Measured position, GCRS", zeros(3)),
    fix_output("gnss_velocity", "m/s", "Measured velocity, GCRS", zeros(3)),
    fix_output("gnss_valid", "1", "1 while the receiver delivers", kind="flag"),
)
LINK_PORTS = navigation.Fix(
    fix_output("link_time", "s", "Time of the partner's fix, since the epoch", kind="clock"),
    fix_output("link_position", "m", "The partner's measured position, GCRS", zeros(3)),
    fix_output("link_velocity", "m/s", "The partner's measured velocity, GCRS", zeros(3)),
    fix_output("link_valid", "1", "1 while the link delivers a valid fix", kind="flag"),
)
SETTINGS = Group("gnss", navigation.Gnss())
SHARED_DRAWS = Variable("shared_draws", "1", "Error common to the pair", zeros(6), kind="noise")


def receiver(fix: navigation.Fix, stage: Stage, every: int) -> Iterator[Part]:
    """Declare the first fix, and the draw of the error whose stream both satellites seed alike."""
    seed = Variable("shared_seed", "1", "Seeds the GNSS error that a pair shares", 1.0, 0.0)
    yield Part((seed, SETTINGS), outputs=fix, states=(SHARED_DRAWS,))
    yield at_start("first_fix", bind(navigation.fix_at_start, truth.START, TIME).into(fix))
    step, name = bind(copy, NOISE).into(SHARED_DRAWS), "draw_shared_error"
    keys = ("gnss.position_noise",) * 3 + ("gnss.velocity_noise",) * 3
    yield during(stage, Task(name, step, every, every - 1, noise=6, seed=seed.name, sources=keys))


class Gnss(Device):
    """The two receivers of a pair share most of their error."""

    def declare(self) -> Iterator[Part]:
        """Deliver a fix once a second."""
        yield from receiver(PORTS, Stage.READ, ports.TICKS_PER_FIX)
        silent = outage("gnss")
        read = bind(navigation.receive, PORTS, SETTINGS.variables, SHARED_DRAWS, truth.seen(silent))
        noise = ("gnss.differential_position_noise", 3), ("gnss.differential_velocity_noise", 3)
        yield Part(faults=(silent,)) + at_fix("navigate", read.into(PORTS), *noise)


class Link(Device):
    """It passes on the fixes of the partner's receiver."""

    def declare(self) -> Iterator[Part]:
        """Deliver a delayed fix once a second."""
        link, silent = Group("link", navigation.Link()), outage("link")
        sent = navigation.Fix(*ports.of_partner(PORTS))
        queue = zeros(navigation.FIX_SIZE * (navigation.LONGEST_LINK_DELAY - 1))
        held = LINK_PORTS, Variable("in_transit", "1", "Fixes on their way over the link", queue)
        yield Part((link,), inputs=sent, outputs=LINK_PORTS, states=held[1:], faults=(silent,))
        first = bind(navigation.link_at_start, truth.PARTNER_START, TIME)
        yield at_start("first_link", first.into(held))
        relay = bind(navigation.relay, *held, link.variables, sent, silent.port)
        yield at_fix("relay", relay.into(held))

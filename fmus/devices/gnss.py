"""The GNSS receiver, and the radio link that brings the partner's fix."""

from dataclasses import replace

from fmus import ports
from fmus.declaration import NOISE, TIME, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, Part, Stage, at_fix, fix_output, outage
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


def receiver(fix: navigation.Fix, stage: Stage, every: int) -> Part:
    """Declare the first fix, and the draw of the error whose stream both satellites seed alike."""
    seed = Variable("shared_seed", "1", "Seeds the GNSS error that a pair shares", 1.0, 0.0)
    step, noise = (
        bind(navigation.copy, NOISE).into(SHARED_DRAWS),
        (("gnss.position_noise", 3), ("gnss.velocity_noise", 3)),
    )
    _, task = at_fix("draw_shared_error", step, *noise, every=every)
    return Part(
        parameters=(seed, SETTINGS),
        outputs=fix,
        states=(SHARED_DRAWS,),
        start=(Task("first_fix", bind(navigation.fix_at_start, truth.START, TIME).into(fix)),),
        tasks=((stage, replace(task, seed=seed.name)),),
    )


class Gnss(Device):
    """The two receivers of a pair share most of their error."""

    def declare(self) -> Part:
        """Deliver a fix once a second."""
        silent = outage("gnss")
        read = bind(navigation.receive, PORTS, SETTINGS.variables, SHARED_DRAWS, truth.seen(silent))
        noise = ("gnss.differential_position_noise", 3), ("gnss.differential_velocity_noise", 3)
        own = Part(tasks=(at_fix("navigate", read.into(PORTS), *noise),), faults=(silent,))
        return receiver(PORTS, Stage.READ, ports.TICKS_PER_FIX) + own


class Link(Device):
    """It passes on the fixes of the partner's receiver."""

    def declare(self) -> Part:
        """Deliver a delayed fix once a second."""
        link, silent = Group("link", navigation.Link()), outage("link")
        sent = navigation.Fix(*ports.of_partner(PORTS))
        queue = zeros(navigation.FIX_SIZE * (navigation.LONGEST_LINK_DELAY - 1))
        held = LINK_PORTS, Variable("in_transit", "1", "Fixes on their way over the link", queue)
        first = Task(
            "first_link", bind(navigation.link_at_start, truth.PARTNER_START, TIME).into(held)
        )
        relay = at_fix(
            "relay", bind(navigation.relay, *held, link.variables, sent, silent.port).into(held)
        )
        return Part((link,), sent, LINK_PORTS, held[1:], (first,), (relay,), (silent,))

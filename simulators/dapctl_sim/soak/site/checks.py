"""From a site's evidence to a verdict on each claim. A claim that the run could not test has failed."""

from collections import Counter
from collections.abc import Callable

from dapctl_sim.soak.checks import Bounds, Verdict
from dapctl_sim.soak.site.ledger import SiteEvidence


def safety(evidence: SiteEvidence, bounds: Bounds) -> Verdict:
    ledger = evidence.ledger
    return Verdict(
        ledger.commands > 0 and not ledger.unsafe and evidence.at_stop == evidence.loops,
        f"{ledger.unsafe:,} of {ledger.commands:,} commands beyond the level or the rate; "
        f"{evidence.at_stop} of {evidence.loops} valves left at u_stop",
    )


def steps(evidence: SiteEvidence, bounds: Bounds) -> Verdict:
    ledger = evidence.ledger
    return Verdict(
        ledger.stored > 0 and not ledger.lost,
        f"{ledger.lost:,} lost, {ledger.stored:,} in the journals; {ledger.unstored:,} fell into the daemon's outages, "
        f"the earliest {ledger.oldest_unstored:.2f} s before a kill",
    )


def recovery(evidence: SiteEvidence, bounds: Bounds) -> Verdict:
    if evidence.failure:
        return Verdict(False, evidence.failure)
    kills = Counter(outage.victim for outage in evidence.outages)
    return Verdict(
        True, "kills overcome: " + (", ".join(f"{victim} {count}" for victim, count in kills.items()) or "none")
    )


def learning(evidence: SiteEvidence, bounds: Bounds) -> Verdict:
    in_auto = evidence.modes.get("auto", 0)
    return Verdict(in_auto == evidence.loops, f"{in_auto} of {evidence.loops} loops in auto at the end")


def overruns(evidence: SiteEvidence, bounds: Bounds) -> Verdict:
    ledger = evidence.ledger
    share = 100 * (ledger.late + ledger.skipped) / max(ledger.commands + ledger.skipped, 1)
    found = f"{ledger.late:,} ticks answered too late and {ledger.skipped:,} skipped, {share:.2f}%"
    return Verdict(ledger.commands > 0 and share <= bounds.overruns, f"{found}; limit {bounds.overruns:g}%")


SITE_CHECKS: dict[str, Callable[[SiteEvidence, Bounds], Verdict]] = {
    check.__name__: check for check in (safety, steps, recovery, learning, overruns)
}

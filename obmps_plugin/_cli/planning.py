"""``--plan``: what a command would cost."""

import dataclasses

from .._base import limits
from .._base.jobs import planned
from .._base.plans import Plan
from .._base.routes import REFUSED
from . import computing
from .invocation import Invocation
from .output import Printer


def show(call: Invocation, output: Printer) -> None:
    plan = _plan(call)
    fits = plan.method != REFUSED and limits.fits(operations=plan.operations, memory=plan.memory)
    if output.kind != "table":
        output.record(dataclasses.asdict(plan) | {"within_limits": fits})
        return
    about = "at most" if plan.is_upper_bound else "about"
    beyond = "not in the worst case" if plan.is_upper_bound else "no"
    output.record(
        {
            "route": plan.method,
            "fallback": plan.fallback or "none",
            "operations": f"{about} {limits.amount(plan.operations)}",
            "memory": f"{about} {limits.size(plan.memory)}",
            "time": f"{about} {limits.duration(plan.seconds)} on one core",
            "within_limits": "yes" if fits else beyond,
        }
    )


def _plan(call: Invocation) -> Plan:
    flags = call.flags
    if flags.command == "amplitude":
        state, patterns = call.state(), call.patterns
        plans = [state.plan("amplitude", pattern, method=flags.method) for pattern in patterns]
        return dataclasses.replace(
            max(plans, key=lambda plan: plan.seconds),
            operations=sum(plan.operations for plan in plans),
            memory=max(plan.memory for plan in plans),
            seconds=sum(plan.seconds for plan in plans),
        )
    if flags.command == "sample":
        return planned(lambda: computing.sample_job(call))
    if flags.command == "mps":
        truncation = call.given("max_bond", "cutoff")
        return call.heralded_state().plan("to_mps", flags.cutoff_dim, **truncation)
    experiment = call.experiment()
    if chosen := computing.chosen_patterns(call):
        return experiment.plan("probabilities", chosen)
    return experiment.plan("distribution", **call.conditions)

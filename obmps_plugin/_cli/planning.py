"""``--plan``: what a command would cost."""

import dataclasses

from .._base import limits
from .._base.jobs import planned
from .._base.plans import Plan
from .._base.routes import REFUSED
from . import computing
from .output import Printer
from .request import Request


def show(request: Request, output: Printer) -> None:
    plan = _plan(request)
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


def _plan(request: Request) -> Plan:
    flags = request.flags
    if flags.command == "amplitude":
        state, patterns = request.state(), request.patterns
        plans = [state.plan("amplitude", pattern, method=flags.method) for pattern in patterns]
        return dataclasses.replace(
            max(plans, key=lambda plan: plan.seconds),
            operations=sum(plan.operations for plan in plans),
            memory=max(plan.memory for plan in plans),
            seconds=sum(plan.seconds for plan in plans),
        )
    if flags.command == "sample":
        return planned(lambda: computing.sample_job(request))
    if flags.command == "mps":
        truncation = request.given("max_bond", "cutoff")
        return request.heralded_state().plan("to_mps", flags.cutoff_dim, **truncation)
    experiment = request.experiment()
    if chosen := computing.chosen_patterns(request):
        return experiment.plan("probabilities", chosen)
    return experiment.plan("distribution", **request.conditions)

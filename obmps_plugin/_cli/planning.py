"""``--plan``: what a command would cost."""

import dataclasses
from argparse import Namespace

from .._base import limits
from .._base.jobs import planned
from .._base.plans import Plan
from .._base.routes import REFUSED
from . import computing, inputs
from .output import Output


def show(arguments: Namespace, output: Output) -> None:
    plan = _plan(arguments)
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


def _plan(arguments: Namespace) -> Plan:
    matrix = inputs.matrix(arguments)
    if arguments.command == "amplitude":
        state = inputs.state(arguments, matrix)
        patterns = inputs.patterns(arguments, len(matrix)) or []
        plans = [state.plan("amplitude", pattern, method=arguments.method) for pattern in patterns]
        return dataclasses.replace(
            max(plans, key=lambda plan: plan.seconds),
            operations=sum(plan.operations for plan in plans),
            memory=max(plan.memory for plan in plans),
            seconds=sum(plan.seconds for plan in plans),
        )
    herald, _ = inputs.herald(arguments, len(matrix))
    if arguments.command == "sample":
        return planned(lambda: computing.sample_job(arguments, matrix))
    if arguments.command == "mps":
        state = inputs.state(arguments, matrix)
        return (state.project(herald) if herald else state).plan(
            "to_mps", arguments.cutoff_dim, max_bond=arguments.max_bond, cutoff=arguments.cutoff
        )
    experiment = inputs.experiment(arguments, matrix)
    if chosen := computing.chosen_patterns(arguments, len(matrix)):
        return experiment.plan("probabilities", chosen)
    return experiment.plan("distribution", **inputs.conditions(arguments, len(matrix)))

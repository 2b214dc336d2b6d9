"""Which routes varied jobs take, so that no choice changes by accident.

After a change that is meant, update the record with ``python -m tests.routes.test_choices``.
"""

from pathlib import Path

import pytest

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from tests.routes.jobs import JOBS

RECORD = Path(__file__).with_name("taken.txt")
TAKEN = dict(line.split(": ") for line in RECORD.read_text("utf-8").splitlines())


def call_of(job):
    subject, query, *arguments = JOBS[job]()
    keywords = arguments.pop() if query == "to_mps" and arguments else {}
    return subject, query, arguments, keywords


def routes_of(job):
    subject, query, arguments, keywords = call_of(job)
    with watching() as ran:
        getattr(subject, query)(*arguments, **keywords)
    return "; ".join(dict.fromkeys(ran))


@pytest.mark.parametrize("job", JOBS)
def test_a_job_takes_its_recorded_routes(job):
    assert routes_of(job) == TAKEN[job]


@pytest.mark.parametrize("job", JOBS)
def test_a_plan_names_the_first_route_and_runs_none(job):
    subject, query, arguments, keywords = call_of(job)
    with watching() as ran:
        plan = subject.plan(query, *arguments, **keywords)
    assert not ran
    assert plan.method == TAKEN[job].split("; ")[0].partition("/")[0]
    assert 0 < plan.seconds < 100 or plan.is_upper_bound


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("limits", [{"max_memory": 1}, {"max_operations": 1e-3}])
def test_a_plan_is_never_refused(job, limits):
    subject, query, arguments, keywords = call_of(job)
    with ob.options(**limits):
        assert isinstance(subject.plan(query, *arguments, **keywords), ob.Plan)


@pytest.mark.parametrize("job", [job for job in JOBS if "samples" in job])
def test_no_limit_changes_a_sampler(job):
    subject, query, arguments, keywords = call_of(job)
    plan = subject.plan(query, *arguments, **keywords)
    with ob.options(max_memory=0.9 * plan.memory):
        assert subject.plan(query, *arguments, **keywords).method in (plan.method, "refused")


if __name__ == "__main__":
    RECORD.write_text("".join(f"{job}: {routes_of(job)}\n" for job in JOBS), "utf-8")

"""The one function that picks a route, checks the limits, falls back and warns."""

import math

import pytest

import obmps_plugin as ob
from obmps_plugin._base.errors import warn
from obmps_plugin._base.jobs import Job, in_turn, watching
from obmps_plugin._base.routes import Cost, Result, Route


def route(name, error=0.0, memory=0.0, seconds=1.0, warning=None, **more):
    def run():
        if warning:
            warn(warning, ob.AccuracyWarning)
        return (
            None if error is None else Result(name, math.log(error) if error else -math.inf, **more)
        )

    return Route(name, Cost(seconds, 1, memory), run, may_miss=error != 0)


def ran_and_gave(job):
    with watching() as ran, ob.options(max_memory=100):
        return ran, job.run()


def test_later_routes_are_not_priced_unless_needed():
    def routes():
        yield route("a", memory=200)
        yield route("b")
        raise AssertionError

    assert ran_and_gave(Job("it", routes())) == (["b"], "b")


def test_a_poor_result_is_replaced_along_with_its_warnings():
    routes = [route("a", 1e-3, warning="a"), route("b", None), route("c", memory=200), route("d")]
    with ob.options(max_memory=100):
        assert Job("it", routes).plan() == ob.Plan("a", 1, 0, "b")
    assert ran_and_gave(Job("it", routes)) == (["a", "b", "d"], "d")


def test_the_best_of_poor_results_comes_with_one_warning():
    routes = [route("a", 1e-3), route("b", 1e-6, warning="inner"), route("c", 1e-4)]
    with pytest.warns(ob.AccuracyWarning, match=r"about 1e-06 in it\. Pray") as caught:
        assert ran_and_gave(Job("it", routes, advice="Pray."))[1] == "b"
    assert len(caught) == 1


def test_patience_and_vanishing():
    routes = [route("a", 1, patience=5, is_zero=lambda: True), route("b", seconds=6)]
    assert ran_and_gave(Job("it", routes)) == (["a"], "a")


def test_a_fixed_job_is_refused_rather_than_changed():
    job = Job("drawing", [route("a", memory=200), route("b")], "Draw fewer.", is_fixed=True)
    with pytest.raises(ob.TooLargeError, match=r"^Drawing needs about 200 bytes.* Draw fewer\."):
        ran_and_gave(job)


def test_jobs_in_turn_add_their_time_and_share_their_memory():
    jobs = [Job("it", [route("a", memory=10)]), Job("it", [route("b/c", memory=30, seconds=2)])]
    job = Job("both", [in_turn(jobs, "+".join)])
    assert (job.cost, job.route.name, job.run()) == (Cost(3, 2, 30), "b/c", "a+b/c")

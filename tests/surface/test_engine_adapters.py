import pytest


def test_steps_run_side_by_side_as_in_the_first_release():
    from flows.steps import Step

    from flows import workers

    step = Step("Divide", divmod)
    with workers.working(""):
        assert workers.width.get() == workers.cores()
        assert hasattr(workers.runner.get(), "submit")
        assert step.each([(7, 2), (9, 4)], ["a", "b"], one_by_one=True) == [(3, 1), (2, 1)]
        assert list(step.stream((k, 2) for k in range(3))) == [(0, 0), (0, 1), (1, 0)]
    with pytest.raises(LookupError):
        workers.width.get()

"""The retry policy has an answer to every event, and each limit holds."""

import numpy as np

from distbcg.iteration.retry import Action, Event, GroupBudget, RetryBudget, decide


def test_every_event_but_the_end_has_an_action_of_its_own_scope():
    actions = {event: decide(event, RetryBudget(10, np.inf)) for event in Event}
    assert set(actions.values()) == set(Action)
    assert [event for event, action in actions.items() if action is Action.FINISH] == [Event.DONE]


def test_the_third_change_of_a_and_the_last_iteration_end_a_solve():
    budget, seen = RetryBudget(10, np.inf), []
    for _ in range(3):
        seen.append(decide(Event.MATRIX_CHANGED, budget))
        budget.note_change(was_stopped=False)
    budget.spent = 10
    assert seen == [Action.ANALYZE, Action.ANALYZE, Action.FINISH]
    assert decide(Event.PC_SLOW, budget) is decide(Event.PC_FAILED, budget) is Action.FINISH


def test_a_group_restarts_while_the_miss_of_a_column_that_counts_halves():
    budget, seen = GroupBudget(np.full(2, np.inf), may_split=False), []
    for miss in ([8, 8], [3, 8], [2, 1]):
        budget.note_miss(np.array(miss), np.array([True, False]))
        seen.append(decide(Event.RESIDUAL_GAP, budget))
    assert seen == [Action.RESTART, Action.RESTART, Action.FINISH]
    assert decide(Event.BREAKDOWN, budget) is Action.FINISH

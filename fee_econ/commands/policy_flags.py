"""The groups of flags that ``fee-econ policy`` hands on to a policy and to the reader."""

from fee_econ.analysis.settings import SECTIONS

BAND = {
    "min_fee": "the lowest fee",
    "max_fee": "the highest fee",
    "initial_fee": "today's fee",
}
NUMBERS = {
    "round_to": "post only multiples of this (default: 0.01)",
    "max_move": "the largest change of a market's fee for an hour, from one day to the next",
    "margin": "what else an order earns, in money",
    "commission": "the share of the basket that an order earns",
    "basket": "the mean basket, for a commission if the log has no amounts",
    "mean_fee": "hold each day's mean fee at this (default: it is free to move)",
    "max_order_loss": "the largest share of orders to lose against today's fee",
    "budget": "the most that exploring may be expected to cost, in all",
    "holdout": "the share of periods or customers that keep today's fee, to measure the gain",
    "half_life": "the days after which an outcome counts half (default: 30 for hourly fees)",
}
SALES = ("price", "fee", "base", "order_id", "lines", "blank_fee", "keep_refunds", "where")
# A policy keeps one clock and one way of telling orders apart, or repeats would count twice.
CHANGEABLE = ("where", *(name for name in SECTIONS["reading"] if "timezone" not in name))

"""The thresholds that can change a verdict, each with its reason.

``tests/analysis/test_limits.py`` tries data on either side of each, so none can move unnoticed.
"""

# The decision

WORTHWHILE = 0.05
"""The smallest gain that matters, as a share of today's revenue, unless the user says otherwise."""

TRIAL_CHANGE = 0.1
"""To keep fees, the effect of earning this much more on each order must be known to within
`WORTHWHILE`. A fee that hardly varied rules out a gain only because no plan can move it."""

MOST_ERROR_RATIO = 2.0
"""The earlier periods train the plan unless their standard error is this many times that of all
periods, when they hold under a quarter of the information."""

SIMPLE_COST, UNSURE_SIMPLE_COST = 0.07, 0.1
"""The share of the full schedule's gain that a simple one may give up; and the share if the data
cannot show that it gives up anything, since part of a full schedule's detail is noise."""

NEGLIGIBLE_COST, UNSURE_NEGLIGIBLE_COST = 0.002, 0.005
"""The same as shares of revenue, which are not worth more fees however small the gain."""

# The log

SERIOUS_SHARE = 0.02
"""A fault in a smaller share of rows is reported, but is unlikely to change a decision."""

AMOUNT_GAP, COUNT_GAP, FEE_GAP = 50, 8, 4
"""How many times all the others a few values must be to count as outliers. A bulk order may be 40
times the usual, and a holiday's orders 5 times; a fee with its point misplaced is 10 times."""

FEATURE_GAP = 100
"""The same for a numeric control. Distances and delays have longer tails than money does."""

MOST_OUTLIERS = 0.05
"""The largest share of a column that may be outliers. More than that are a part of the business."""

HOLE_SIZE = 0.001
"""How often chance may leave a silence somewhere in a whole log that passes for a hole."""

THIN_SHARE = 0.75
"""Days that keep less than this share of their orders, with a sudden start and end, may be a hole.
A feed that loses each evening keeps about two thirds."""

MOST_NEGATIVE = 0.05
"""A few negative amounts may be refunds or noise. A larger share are changes or deviations."""

# Whether past fees can show what a fee does

FEWEST_STRETCHES, FEWEST_CLUSTERS = 6, 4
"""The stretches of time at one fee, and the clusters, that must share the fee's variation. With
fewer, one event can pass for the fee's effect, and no standard error would show it."""

LATER_FEES_SIZE = 0.004
"""The p-value at which the test of later fees stops the advice. In one market it errs two or three
times as often as that, and all checks together may stop only 2% of clean experiments."""

PLACEBO_SIZE = 0.01
"""The same for the straight line's placebos, whose p-values allow for their number."""

RISING_LEVEL = 0.995
"""The confidence at which orders must rise with the fee to count as the wrong way. A fee with no
effect is then called confounded once in 400 logs."""

MOST_PASS_THROUGH = 2.0
"""The most that the price may move for a unit of fee. A fee that is passed on to buyers gives at
most 1, and a percentage fee of under 100% gives more than 2."""

SLIGHT_LATER_EFFECT, SLIGHT_EARLIER_GAP = 0.03, 0.1
"""As a share of the fee's own effect, a link with later fees or a gap before a lasting change that
is too slight to change the advice. Enough data finds some flaw in any log."""

MOST_FALL_IN_A_GAP = 0.3
"""The share of orders that may be lost between two neighbouring tested fees, for a plan to go
between them. Beyond it, a cliff just above the lower fee would cost more than most plans gain."""

SPIKE_SIZE, LEAST_HOURS_STOOD = 4.0, 24
"""A fee this many interquartile ranges from the usual one must once have stood for this long, to be
advised for longer. Those of a switchback, or of normal noise, lie nearer."""

FEWEST_SPARE_ROWS = 10
"""The rows, beyond one for each control, below which a test of the fees has no reliable size."""

EARLIER_PERIODS_SIZE = 0.05
"""How often markets that did move together before a lasting change may fail that test. It is
strict, because this is the only check on fees that were not random."""

# Effects that may be absent. Each counts once it is more likely than not, given the data.

CHANCE_OF_MOVES = 0.05
"""The chance, before seeing the data, that orders move between markets. It takes almost three
standard errors to show."""

CHANCE_OF_WAITING, CHANCE_OF_LONG_WAITS = 0.03, 0.01
"""The same for orders put off for hours, and for days although not for hours. Few logs can measure
days of waiting, so a higher chance would stop many a sound cut in fees."""

POSTED_ERROR = 4.0
"""The schedule to post must be likely to gain too. As a second hurdle, its interval may err this
many times as often as the first: at 95%, it may have one chance in ten of losing."""

CHANCE_WITH_A_SIGN, CHANCE_BEYOND_MAP = 0.5, 0.02
"""The same once there is a sign: of moves, if the user has named neighbours; of waits of days, if
there are waits of hours. And the chance of moves between markets that are not neighbours."""

CHANCE_OF_CHANGE = 0.3
"""The chance that sensitivity changed during a log, or between a fit and the periods held out. It
takes almost three standard errors to show."""

CHANCE_OF_LASTING_LOSS = 0.3
"""The chance that customers come back less after a high fee. Missing that turns a gain into a loss,
but at even odds a sound rise is refused in 4 of 10 logs of 85,000 orders."""

LEAST_CONVERSION = 0.25
"""An order log shows only the visitors who bought. A lasting loss that it finds may be as large as
if they were this share of all visitors, and everyone remembered the fee as they do."""

LEAST_MATCHED = 0.5
"""The share of a visit log that must fall in the order log's periods and markets, and of orders
whose customers must be in it. With less, the two logs are probably not of the same thing."""

# Pilots

PILOT_FINISHED = 0.98
"""The share of its schedule at which a pilot counts as over: its last hours may have no orders."""

MOST_WRONG_PERIODS = 0.01
"""The share of a pilot's periods that may charge another fee than the one assigned."""

MOST_SHORTFALL, MOST_SHORTFALL_WITH_WAIVERS = 0.1, 0.4
"""How far the share of each assigned change that reached buyers may be from one. With waivers or
a rate, who buys changes with the fee, so the mean fee paid moves less than the posted one."""

# Tests by customer

FIRST_DECISION_DAY = 14
"""Returning customers must be followed for this many days, since one week cannot show whether an
effect is still moving. Intervals that allow for daily looks are tightest from then on."""

LOWER_TAIL = 0.8
"""Under daily looks, the share of an interval's chance of error that its lower end gets. That end
ships an arm, so it is the one to make sharp."""

SPLIT_SIZE = BALANCE_SIZE = 0.001
"""How often a sound test may fail the check of its arms' sizes, or of their earlier orders."""

NEARLY_EQUAL = 1.3
"""Arms whose sizes are within this ratio, and in no round shares, were meant to be equal."""

MOST_CROSSED = 0.02
"""The share of an arm's orders that may be placed under another arm. A smaller share is scaled
away; a larger one shows a fault in the platform, which may have done other harm."""

FEWEST_BUYERS = 20
"""The buyers that an arm and the control need between them, for an interval to be trusted."""

SILENT_ORDERS, SILENT_SHARE = 30, 0.2
"""An arm's orders are missing from a day if it has under this share of at least this many."""

TREND_SIZE = 0.02
"""How often a steady effect may be taken for one that is still moving, at one look."""

HUGE_CUSTOMER = 5.0
"""A customer who is this many times the 99th percentile of buyers counts as at that percentile."""

LEAST_SIDE_BY_SIDE = 0.1
"""The share of customers whose day and market must hold both an arm and the control."""

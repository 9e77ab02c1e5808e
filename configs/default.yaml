# Every setting at its default. No config is needed: copy this, and keep only what you change.

input:
  # The file's own header for a column that is not recognised, as {bid: Geld}.
  columns: {}
  # A book's own header for a term, as {start_spot: Initial Level}.
  contract_columns: {}
  # A book's columns that have no bearing on its prices.
  ignored_columns: []
  # What a chain writes for a call, if not call or C.
  call_words: []
  # The same for a put.
  put_words: []
  # Text encoding, such as cp1252; detected if unset.
  encoding: null
  # The character between cells, or 'tab'; detected if unset.
  separator: null
  # The decimal mark: point or comma. One of: auto, point, comma.
  decimal: auto
  # How to read 01/02/26: day_first, month_first or year_first. One of: auto, day_first,
  # month_first, year_first.
  date_order: auto
  # The file's strikes are divided by this, such as 1000; detected if unset.
  strike_scale: null
  # The file's bids and asks are divided by this, such as 100.
  price_scale: 1.0
  # Whether bids and asks are money, or units of the underlying such as BTC. One of: auto,
  # currency, underlying.
  price_unit: auto
  # The unit of the numbers in --rates that have no sign. One of: auto, percent, fraction.
  rate_unit: auto
  # The unit of a chain's vols that have no sign. One of: auto, percent, fraction.
  vol_unit: auto
  # What the bare numbers are that a chain's vols are listed by. One of: auto, price, share, delta.
  strike_unit: auto
  # The workbook's sheet; if unset, the one that holds a table.
  sheet: null
  # Largest file accepted, also after decompression.
  max_megabytes: 500.0
  # Most rows accepted in one file.
  max_rows: 5000000
  # Most cells in one file; fewer in slower formats.
  max_cells: 20000000

market:
  # The underlying, if the file names none or several.
  symbol: null
  # The valuation date, if the file gives none or several.
  date: null
  # The exchange's time of the quotes, in place of the file's.
  time: null
  # The expiry, for a file of one expiry that does not say which.
  expiry: null
  # The spot; if unset, the file's, else put-call parity's.
  spot: null
  # Continuously compounded rate as a fraction: 0.037 for 3.7%.
  rate: null
  # A zero curve in place of the rate, each point as {years, rate}.
  rates: []
  # Continuous dividend yield plus borrow cost, as a fraction.
  dividend_yield: null
  # Cash dividends, each as {ex_date, amount} and perhaps special: true.
  dividends: []
  # Days of results, after the close; DATE:before for before the open.
  earnings: []
  # The variance of a closed day over a trading day's; fitted if unset.
  closed_day_weight: null
  # The exchange, such as XNYS, XETR, XLON or 24/7; auto goes by the symbol.
  calendar: auto
  # Imply what is not held by --rates; also a spread over those; or nothing. One of: implied,
  # spread, fixed.
  carry: implied
  # When the chain's options settle; auto goes by row and root. One of: auto, open, close.
  settlement: auto
  # Exercise style; auto is European for known index roots. One of: auto, american, european.
  exercise: auto
  # Vol points to which vols or mids are fitted; if unset 0.1, or 0.5 for mids.
  vol_tolerance: null

filters:
  # Widest spread kept, as a fraction of the mid; if unset 0.25, or any if the chain is thin.
  max_spread: null
  # Fewest calendar days to expiry; if unset, an hour.
  min_days: null
  # Most calendar days to expiry.
  max_days: null
  # Keep only the standard third-Friday expiries.
  monthly_only: false
  # Lowest strike kept, as a multiple of the spot.
  min_moneyness: null
  # Highest strike kept, as a multiple of the spot.
  max_moneyness: null

history:
  # Later closes only move the memory, and are marked as held out.
  fit_until: null
  # Splits as DATE:RATIO, where 1 is a real move; or none, to guess no split.
  splits: null

localvol:
  # The quotes that shape the surface. One of: all, calls.
  fit_to: all
  # Weight of the surface's roughness against the quotes.
  smoothness: 1.0
  # Spline knots in each expiry's slice.
  knots: 21
  # Take early-exercise premiums from the model itself or from a binomial tree. One of: model,
  # tree.
  deamericanise: model
  # Also fit simpler models, to explain the fit; if unset, on a cold start only.
  attribution: null

model:
  # The volatility model. One of: lov, pdv, uncentred, guyon, running_max, running_average, lsv.
  # A history, VIX options or quotes select pdv, unless this is set.
  kind: lov
  # Decay of the memory, a year; 0 is calendar time.
  kappa: 12.0
  # Cells of the occupation measure.
  corridors: 63
  # Standard deviations that they span each way; if unset, 2, or 5 for guyon.
  corridor_reach: null
  # Time goes to one corridor, or is shared by two. One of: indicator, hat.
  partition: indicator
  # What the dynamics are fitted to, or none; if unset, 1.3 for an index under pdv, and else none.
  skew_stickiness: null
  sensitivity:
    # The shape of the sensitivity. One of: neural, zero, tanh, one_factor, ema.
    kind: neural
    # Whether it scales the local variance or adds to it; auto adds only for ema. One of: auto,
    # multiplicative, additive.
    form: auto
    # Size and sign of tanh, one_factor and ema.
    amplitude: 0.25
    # Slope of tanh in log-moneyness.
    steepness: 10.0
    # Bottom of one_factor's corridor, as a multiple of the spot.
    lower: 1.0
    # Its top; unbounded if unset.
    upper: null
    # The network does not see the time.
    time_homogeneous: false
    # Whether calibrate may move the sensitivity from these values.
    learn: true
  pdv:
    # Vol that needs no memory, as a share of the typical vol.
    base: 0.12
    # Vol for a unit of the fast trend.
    fast_trend: -2.5
    # The same for the slow one.
    slow_trend: -0.05
    # Weight of the recent realised vol.
    fast_mass: 0.7
    # Weight of the long-run realised vol.
    slow_mass: 0.18
    # Rise in log-variance after a large fast trend, up or down.
    fast_bend: 0.0
    # The same for the slow one.
    slow_bend: 0.0
    # Its decay, a year.
    fast_trend_speed: 55.0
    # Its decay, a year.
    slow_trend_speed: 10.0
    # Its decay, a year.
    fast_mass_speed: 20.0
    # Its decay, a year.
    slow_mass_speed: 3.0
    # How much more the memory counts at a high spot.
    spot_tilt: 0.0
    # How much more it counts in the next two months.
    time_tilt: 0.0
    # Whether calibrate may move the dynamics from these values.
    learn: true
  guyon:
    # With beta, sets the vol's lower limit.
    alpha: 2.1
    # Power of the trend.
    beta: 1.2
    # Weight of the trend.
    gamma: 2.05
  running:
    # Relative change of variance for a unit of log(feature / spot).
    beta: 1.0
  lsv:
    # Its volatility.
    vol_of_vol: 1.0
    # Its speed, a year.
    mean_reversion: 4.0
    # With the spot.
    correlation: -0.6

simulation:
  # Fewest time steps.
  steps_per_year: 252
  # Past this many years, steps grow with time; never if unset.
  coarsen_after: 1.0
  # Kernel half-width, in standard deviations times paths^(-1/5).
  bandwidth: 1.5
  # Before this time the kernel keeps the width it has then.
  bandwidth_min_years: 0.0
  # Paths in paths.parquet.
  sample_paths: 16

calibration:
  # What Adam minimises; paper is the paper's loss as it stands. One of: robust, paper.
  objective: robust
  # How an epoch is priced; plain differentiates in-sample raw LSMC, at a simulation a step.
  # One of: controlled, plain.
  method: controlled
  # Train, and keep the result, even if no more quotes fit.
  always_train: false
  # Pull of the robust objective toward a zero sensitivity.
  shrinkage: 1.0
  # Adam's; if unset, 0.005 for a network, else 0.03.
  learning_rate: null
  # Adam steps on one simulation.
  steps_per_epoch: 50
  # Most simulations to train on.
  max_epochs: 16
  # Most rounds in fitting VIX options or quotes.
  max_rounds: 20
  # Epochs without gain that end training; half as many under α.
  patience: 2
  # Paths at first.
  initial_paths: 1024
  # Epochs before the paths grow.
  grow_after: 2
  # Paths from then on, and for validation.
  final_paths: 4096
  # Exit with status 3 if a smaller share is inside.
  min_inside: null

pricing:
  # Paths, antithetic ones included.
  paths: 8192
  # Parts that each time step is cut into, which divides step_bias by as much.
  substeps: 1
  # Seed of simulate and price alone, to reprice one calibration on new paths.
  seed: null
  # Simulate the difference from local vol, or raw payoffs as the paper does. One of: controlled,
  # plain.
  method: controlled
  # Let LSMC try to improve on the local-vol exercise rule.
  learn_exercise: true
  # Add a duality upper bound on each American price.
  upper_bound: false
  # Give a book its Greeks, or only its prices.
  greeks: true
  # Added to the rate that discounts each row of a book that gives none itself.
  funding_spread: 0.0
  # For hedge_delta and a moved spot: how far at-the-money vol moves with the spot, in skews; if
  # unset, 1.2 for an index and 1 for a stock.
  skew_stickiness: null
  # The share of the way to 1 that a deep fall takes a basket's correlations; if unset, fitted to
  # closes, and 0 beside --correlation.
  correlation_skew: null
  # The moves of the spot in --ladder, as fractions of it.
  spot_moves: [-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2]
  # What --ladder adds to the quoted vols: 0.05 is five points.
  vol_moves: [-0.05, 0.0, 0.05]
  # The confidence level of the value at risk and the expected shortfall.
  var_level: 0.95

# Seed of every random draw.
seed: 0
# Torch device: cpu, cuda, cuda:1, mps or auto.
device: cpu

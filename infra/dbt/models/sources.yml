# Made from pipeline/schemas.py by `python -m tests.support.generated_docs`.
sources:
- name: dlfm
  schema: '{{ var(''dlfm_schema'', ''public'') }}'
  tables:
  - name: forecasts
    description: 'Demand of each series in each step. Analytic, with no sampling noise. `q…`: The fewest
      units that cover demand with this probability: `q025` is 2.5%.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          - date
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: date
      description: The date of the step that is forecast.
    - name: horizon
      description: Steps after the as-of date, from 1.
    - name: mean
      description: Expected units.
    - name: sd
      description: Standard deviation of the units.
    - name: p_zero
      description: Probability of no sale.
    - name: model_mean
      description: The mean before any override.
    - name: revenue
      description: Expected revenue, at the planned or else the last prices; null if there is no price.
  - name: windows
    description: 'Lead-time demand: each series summed over the first steps, from the joint paths. `q…`:
      The fewest units that cover demand with this probability: `q025` is 2.5%.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          - days
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: days
      description: The window covers this many calendar days after the as-of step.
    - name: steps
      description: The same in steps, as given to `--windows`.
    - name: mean
      description: Expected units.
    - name: sd
      description: Standard deviation of the units.
    - name: revenue
      description: Expected revenue, at the planned or else the last prices; null if there is no price.
  - name: totals
    description: 'Each step''s demand summed to each level, from the joint paths. `keys…`: One for each
      key of any level; null where summed over. `q…`: The fewest units that cover demand with this probability:
      `q025` is 2.5%.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - level
          - date
          nullable: []
          has_levels: true
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: level
      description: The level as given to `--level`, such as `all` or `state,dept`.
    - name: date
      description: The date of the step that is forecast.
    - name: horizon
      description: Steps after the as-of date, from 1.
    - name: mean
      description: Expected units.
    - name: sd
      description: Standard deviation of the units.
    - name: revenue
      description: Expected revenue, at the planned or else the last prices; null if there is no price.
  - name: total_windows
    description: 'Demand summed to each level and over the first steps, from the joint paths. `keys…`:
      One for each key of any level; null where summed over. `q…`: The fewest units that cover demand
      with this probability: `q025` is 2.5%.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - level
          - days
          nullable: []
          has_levels: true
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: level
      description: The level as given to `--level`, such as `all` or `state,dept`.
    - name: days
      description: The window covers this many calendar days after the as-of step.
    - name: steps
      description: The same in steps, as given to `--windows`.
    - name: mean
      description: Expected units.
    - name: sd
      description: Standard deviation of the units.
    - name: revenue
      description: Expected revenue, at the planned or else the last prices; null if there is no price.
  - name: series
    description: 'What the model has learned about each series. `coefficients…`: Of the units beyond a
      step''s first, on the log scale: `price_elasticity`, `<covariate>_effect` and `<factor>_loading`,
      each with its standard deviation as `<name>_sd`; and `dispersion`, the extra-Poisson variance.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: group
      description: The group whose factors it follows; `all` without `--group`.
    - name: status
      description: '`ok`, `new`, `dormant`, `unlisted` or `restarted`.'
    - name: first_sale
      description: The first step with a sale; null if there is none.
    - name: last_sale
      description: The latest step with a sale; null if there is none.
  - name: factors
    description: Forecasts of the latent factors that a store's items share, on the log scale.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - group
          - date
          - factor
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: group
      description: The item group; `all` without `--group`.
    - name: date
      description: The date of the step that is forecast.
    - name: factor
      description: '`level`, `weekly`, `calendar` or `shock`.'
    - name: mean
      description: The factor's expected value.
    - name: sd
      description: The factor's standard deviation.
  - name: alerts
    description: The last seven days, or the last week or month, where sales departed from their forecast.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          - group
          - date
          nullable:
          - item
          - group
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id; null for a store's or a group's own alert.
    - name: group
      description: The item group; null for an alert on the whole store.
    - name: date
      description: The date of the step.
    - name: kind
      description: '`spike`, `dip`, `shift_up`, `shift_down`, `stopped`, `empty_shelf`, `no_data` or `partial_day`.'
    - name: log_bayes_factor
      description: The monitor's evidence, as a log Bayes factor.
    - name: observed
      description: Units sold.
    - name: expected
      description: Units that were forecast.
    - name: units_at_stake
      description: The absolute difference of observed and expected.
    - name: rank
      description: 1 for the most units at stake in the chain, then 2, and so on.
    - name: first_raised
      description: The as-of date that first raises it, if sales come on time. Where an alert recurs step
        after step, the first of those in this table.
    - name: lasted_until
      description: The last step on which it was still so.
    - name: units_in_all
      description: The units at stake in all the steps that it has lasted.
    - name: revenue_in_all
      description: Those at the last price; null without one.
  - name: paths
    description: The joint sample paths, written with `--save-paths`.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          - date
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: date
      description: The date of the step that is forecast.
    - name: samples
      description: Position s is one scenario in every row.
    - name: scale
      description: Units are `samples` times this. It is 1 unless the series is weighed, or a sample is
        beyond int32.
  - name: orders
    description: Tonight's order for each series with a row in `--stock`, from the joint paths. Its *cover*
      is the steps from its arrival until the next order's.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: quantity
      description: 'Units to order: whole packs, and 0 or at least `min_order`.'
    - name: arrives
      description: The step at whose start the order is on the shelf.
    - name: p_stockout
      description: The chance of any lost sale in the cover.
    - name: expected_lost
      description: Expected units of demand lost in the cover.
    - name: expected_left
      description: Expected units that are still good when the cover ends.
    - name: expected_lost_before
      description: Expected units lost before the order arrives.
    - name: lost_revenue
      description: Both expected losses, at the price of the step of arrival; 0 without a price.
    - name: on_hand
      description: 'Units on the shelf that can be sold: not expired or reserved.'
    - name: packs
      description: The quantity in packs; in units if there is no `pack`.
    - name: value
      description: The quantity at that same price; null without a price.
    - name: expected_waste
      description: Expected units of this order that expire unsold.
    - name: p_stockout_before
      description: The chance of any lost sale before the order arrives.
    - name: last_stocked
      description: The last as-of date with any stock on the shelf.
  - name: overrides
    description: The steps of each series that `--overrides` scaled.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          - date
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: date
      description: The date of the step that is forecast.
    - name: factor
      description: What the model's forecast was multiplied by.
    - name: reason
      description: The override's reason, as given.
    - name: units
      description: The units that it asked for, if it gave no factor.
  - name: scores
    description: How this date's forecasts did against what then sold, written by `dlfm score`.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - level
          - horizon
          - metric
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: level
      description: A level of totals, or `store,item` for the series.
    - name: horizon
      description: The step ahead; for a window or all steps together, the last.
    - name: metric
      description: Such as `pinball`, `window_bias` or `rmsse_seasonal_naive`.
    - name: value
      description: The score. One that is not defined has no row.
  - name: series_scores
    description: 'How each series'' forecasts did over the steps with an outcome, written by `dlfm score`.
      `coverage_…`: The share of outcomes in each central interval, ends included: `coverage_95`.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - store
          - item
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: outcomes
      description: 'The steps scored: those on sale, with known demand.'
    - name: units
      description: Units sold in them.
    - name: error
      description: Units forecast less units sold.
    - name: bias
      description: The error over the units; null if nothing sold.
    - name: wape
      description: The median's absolute errors over the units; null likewise.
    - name: pinball
      description: Scaled pinball loss; null if the past never changed.
    - name: rmsse
      description: Root mean squared scaled error; null likewise.
    - name: override_outcomes
      description: The steps scored that had an override.
    - name: override_gain
      description: In those, the absolute errors of `model_mean` less those of `mean`, in units. Positive
        if the overrides helped; null without any.
  - name: replay
    description: What each policy's orders led to over a backtest, published with its last date.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - policy
          - store
          - item
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: policy
      description: '`dlfm`, `rule` or `against`.'
    - name: store
      description: The store's id; `all` if the sales have no store column.
    - name: item
      description: The item's id.
    - name: demand
      description: 'Units wanted: those that sold, and those of `unknown`.'
    - name: sold
      description: Units that the policy's shelf could serve.
    - name: lost
      description: The rest of the demand.
    - name: wasted
      description: Units that expired.
    - name: mean_stock
      description: Units unsold at the end of a step, on average.
    - name: cost
      description: Of holding, lost sales and waste, over all the steps.
    - name: received
      description: 'The first stock and all deliveries: sold, wasted or left.'
    - name: left
      description: Units on the shelf at the end.
    - name: unknown
      description: The usual units that stand in where demand is not known.
  - name: flow_forecasts
    description: 'One-step forecasts of each pair, from its first row on. Analytic, with no sampling noise.
      `q…`: The count is at most this with this probability: `q025` is 2.5%.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - origin
          - destination
          - time
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: origin
      description: The node that the trips leave.
    - name: destination
      description: The node that they reach.
    - name: time
      description: 'When the step starts: in UTC for steps up to an hour of flows with a zone, else local
        time.'
    - name: count
      description: The trips that were then made; null if unknown.
    - name: mean
      description: Expected trips, from the earlier steps alone.
  - name: flow_totals
    description: 'One-step forecasts of each node''s inflow and outflow, from joint samples of its flows.
      `q…`: The count is at most this with this probability: `q025` is 2.5%.'
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - node
          - direction
          - time
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: node
      description: The node's id.
    - name: direction
      description: '`in` or `out`.'
    - name: time
      description: 'When the step starts: in UTC for steps up to an hour of flows with a zone, else local
        time.'
    - name: count
      description: The trips that were then made; null if unknown.
    - name: mean
      description: Expected trips, from the earlier steps alone.
  - name: flow_scores
    description: The one-step log predictive density of the flows into each node.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - node
          - time
          nullable: []
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: node
      description: The node's id.
    - name: time
      description: 'When the step starts: in UTC for steps up to an hour of flows with a zone, else local
        time.'
    - name: flows
      description: 'The flows scored: those with a known count and an earlier trip.'
    - name: log_density_joint
      description: Under the latent factor model and its copula.
    - name: log_density_decoupled
      description: Under independent DGLMs with matched settings.
  - name: flow_alerts
    description: Steps at which a node, a pair or the whole network (no ids) departed from its forecast.
    data_tests:
    - dlfm.dlfm_key:
        arguments:
          key:
          - as_of
          - node
          - direction
          - origin
          - destination
          - time
          nullable:
          - node
          - direction
          - origin
          - destination
          has_levels: false
    columns:
    - name: as_of
      description: The date that it was forecast from.
    - name: node
      description: The node's id, for an alert on its inflow or outflow.
    - name: direction
      description: '`in` or `out`, for an alert on a node.'
    - name: origin
      description: The origin's id, for an alert on a pair.
    - name: destination
      description: The destination's id, for an alert on a pair.
    - name: time
      description: 'When the step starts: in UTC for steps up to an hour of flows with a zone, else local
        time.'
    - name: kind
      description: '`spike`, `dip`, `shift_up`, `shift_down` or `new`.'
    - name: log_bayes_factor
      description: The monitor's evidence, as a log Bayes factor.
    - name: observed
      description: Trips made.
    - name: expected
      description: Trips expected, given what the scale above did in this step.
    - name: units_at_stake
      description: The absolute difference of observed and expected.
    - name: rank
      description: 1 for the most units at stake in the partition, then 2, and so on.

// What a backtest found: error and bias beside a rival's, where dlfm loses, and the replay.

const RIVALS = { against: "Yours", weekday_quantiles: FORECASTERS[1], seasonal_naive: FORECASTERS[2] };
const POLICIES = { dlfm: "dlfm", rule: "Rule of thumb", against: "Your forecast" };

/** [value, low, high] in a format, with its interval if it has one. */
function estimate([value, low, high], format) {
  if (value === null) return "–";
  const interval = low === null ? " (no interval)" : ` (${format(low)} to ${format(high)})`;
  return [format(value), html("span.hint", interval)];
}

function comparisons(title, rows, rival, name = String) {
  const points = (share) => signed(100 * share, 1);
  const head = [title, "WAPE", `WAPE, ${rival}`, "Difference in points", "Bias %", `Bias %, ${rival}`];
  const cells = (row) => [
    name(row.name),
    ...row.wape.map((share) => percent(share)),
    html(
      row.low > 0 ? "span.worse" : row.high < 0 ? "span.better" : "span",
      estimate([row.difference, row.low, row.high], points),
    ),
    ...row.bias.map((bias) => estimate(bias, points)),
  ];
  return longTable(head, rows, cells, 1);
}

function forecastCards({ rival, resampled, overall, levels, horizons, groups, losses }) {
  const name = RIVALS[rival].toLowerCase(),
    places = Object.entries(losses).flatMap(([by, rows]) =>
      rows.filter((row) => row.name !== "all").map((row) => ({ ...row, name: `${by} ${row.name}` })),
    );
  places.sort((a, b) => b.difference * b.units - a.difference * a.units);
  const intervals = resampled
    ? `Brackets are 95% intervals, from leaving out ${resampled} in turn.`
    : "There are too few dates and stores for intervals.";
  const byLevel = levels.map((row) => (row.name === "store,item" ? { ...row, ...overall } : row));
  return [
    card(
      "Error and bias by level",
      `WAPE is the absolute error as a share of the units sold; a difference below 0 is to dlfm's credit. ${intervals}`,
      comparisons("Level", byLevel, name, levelName),
    ),
    card(
      "By horizon",
      "Each item in each store.",
      comparisons("Ahead", horizons, name, (steps) => count(steps, STEP)),
    ),
    card("By group", "The largest first.", comparisons("Group", groups, name)),
    card(
      "Where dlfm loses",
      "By the units of error that it had more. Among many, some lose by chance alone.",
      places.length ? comparisons("In", places, name) : nothing("In no store, group or item."),
    ),
  ];
}

function policyChart(policies) {
  const height = 250,
    lost = policies.map((own) => (100 * own.lost) / (own.demand || 1));
  const [across, up] = [policies.map((own) => 1.15 * own.stock), lost.map((n) => 1.15 * n)].map(
    (values) => roundTicks(values, 0.01),
  );
  return responsive("Lost sales against stock", height, (width) => {
    const x = scale(0, across.at(-1), 48, width - 18),
      y = scale(0, up.at(-1), height - 40, 10);
    return [
      up.map((n) => [
        line("line.grid", x(0), y(n), width - 18, y(n)),
        label(x(0) - 8, y(n) + 4, "end", `${compact(n)}%`),
      ]),
      across.map((n) => label(x(n), height - 22, "middle", compact(n))),
      label(width / 2, height - 4, "middle", "Units in stock, on average"),
      policies.map(({ policy, stock }, i) => [
        svg(i ? "circle.bars" : "circle.point", { cx: x(stock), cy: y(lost[i]), r: 6 }),
        label(x(stock) - 10, y(lost[i]) + [4, -6, 14][i], "end", POLICIES[policy]),
      ]),
    ];
  });
}

function replayCards({ nights, resampled, policies }) {
  const measures = { cost: "Cost", lost: "Lost sales", held: "Stock", wasted: "Waste" };
  const others = policies.slice(1),
    times = (value) => value.toFixed(2);
  const head = ["", ...policies.map(({ policy }) => POLICIES[policy])];
  const rows = Object.entries(measures).map(([name, title]) => [
    title,
    ...policies.map((own) => about(own[name] ?? own.stock)),
    ...others.map((own) => estimate(own.ours_over[name], times)),
  ]);
  const ratios = others.map(({ policy }) => `dlfm over ${POLICIES[policy].toLowerCase()}`);
  return [
    card(
      "What the orders led to",
      `Every order of ${count(nights, STEP)}, played against what then sold. Brackets are 95% ` +
        `intervals, from leaving out ${resampled} in turn.`,
      table([...head, ...ratios], rows, 1),
    ),
    card(
      "Lost sales against stock",
      "The share of demand that was lost. Lower and further left is better.",
      policyChart(policies),
    ),
  ];
}

function backtestSection({ sentences, notes, forecasts, replay }) {
  const [first, ...others] = sentences;
  return html(
    "div.stack",
    html("div.card", html("p.verdict", first), list(others), notes.map((note) => html("p.hint", note))),
    replay && replayCards(replay),
    forecasts && forecastCards(forecasts),
  );
}

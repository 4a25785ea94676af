// How earlier forecasts fared, against two baselines and against their own stated odds.

const MEANINGS = {
  pinball: "How far the quantiles were from what sold, in a series' usual change from step to step.",
  rmsse: "The root mean squared scaled error: below 1 beats a repeat of the step before.",
};
const FORECASTERS = ["dlfm", `${STEP === "day" ? "Weekday" : "Recent"} quantiles`, "Seasonal naive"];
const MEASURES = {
  pinball: "Error of the quantiles (scaled pinball loss)",
  rmsse: "Error of the mean (RMSSE)",
};

function levelName(level) {
  if (level === "store,item") return "Each item in each store";
  return level === "all" ? "The whole chain" : `Totals by ${level.replaceAll(",", " and ")}`;
}

function errorBars({ measure, values }) {
  const isWeighted = measure.startsWith("weighted_");
  return [
    html(
      "h4",
      MEASURES[measure.replace("weighted_", "")],
      isWeighted && html("span.hint", " weighted by revenue"),
    ),
    html("p.hint", MEANINGS[measure.replace("weighted_", "")]),
    barRows(
      values.map((mean, i) => ({
        name: FORECASTERS[i],
        mean,
        text: mean.toFixed(3),
        look: i ? "other" : "up",
      })),
    ),
  ];
}

function accuracyTiles({ errors, bias, coverage }) {
  const [ours, ...baselines] = errors[0]?.values ?? [];
  const best = Math.min(...baselines),
    widest = coverage.toSorted((a, b) => b[0] - a[0]).slice(0, 2);
  return html(
    "div.tiles",
    errors.length > 0 &&
      best > 0 &&
      tile(
        "Error against the better baseline",
        `${signed(100 * (ours / best - 1))}%`,
        "Below zero is better",
      ),
    bias !== null &&
      tile("Bias", `${signed(100 * bias, 1)}%`, "Above zero, forecasts were too high"),
    widest.map(([range, share]) =>
      tile(`Within the ${range}% range`, percent(share), `${range}% is ideal; ties are shared out`),
    ),
  );
}

function accuracyOf(level) {
  return [
    accuracyTiles(level),
    html(
      "div.pair",
      card(
        "Against the baselines",
        `${EACH_STEP} units, ${count(level.outcomes, "outcome")}. Shorter is better.`,
        level.errors.length ? level.errors.map(errorBars) : nothing("Too few sales to compare."),
      ),
      card(
        "Calibration",
        "The share of outcomes below each quantile. The dashed line is ideal.",
        calibrationChart(level.calibration),
      ),
    ),
  ];
}

function accuracySection({ dates, levels }) {
  const body = html("div.stack", accuracyOf(levels[0]));
  const [first, last] = [dates[0], dates.at(-1)].map((date) => fullDay(Date.parse(date)));
  const scored =
    dates.length > 1
      ? `${dates.length} forecasts, made from ${first} to ${last}`
      : `the forecast of ${first}`;
  const choice = chooser(
    "Level",
    levels.map(({ level }) => levelName(level)),
    (i) => fill(body, accuracyOf(levels[i])),
  );
  return [
    html("div.lead", html("p.hint", `All stores: ${scored}, against what then sold.`), choice),
    body,
  ];
}

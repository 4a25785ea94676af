// A series' forecast taken apart into its effects.

const EFFECT_NAMES = {
  weekday: "Weekday",
  season: "Season",
  event: "Closures, and days near events",
  price: "Price",
  covariates: "Covariates",
  correction: "Correction from past errors",
  override: "Override",
};

/** What each effect is called on some steps: by its events, its covariates, or its price. */
function effectNames(steps, { why, prices }) {
  const named = (kind) =>
    data.causes[why.names][kind]
      .filter(([, on]) => on.some((step) => steps.includes(step)))
      .map(([name]) => name);
  const [events, covariates] = [named("event"), named("covariate")];
  const own = steps.map((step) => prices[step] ?? prices[0]);
  const span = [...new Set([Math.min(...own), Math.max(...own)].map((price) => number(price)))];
  return {
    ...EFFECT_NAMES,
    ...(events.length > 0 && { event: events.join(", ") }),
    ...(covariates.length > 0 && { covariates: covariates.join(", ") }),
    ...(why.usual_price !== null &&
      prices[0] !== null && { price: `Price ${span.join(" to ")}, usually ${number(why.usual_price)}` }),
  };
}

/** The effects on some steps, in their order: each is what it multiplies their total by. */
function effectsOver(steps, series) {
  const { baseline, effects } = series.why,
    names = effectNames(steps, series);
  let units = steps.map((step) => baseline[step]);
  return Object.entries(effects).map(([name, factors]) => {
    const before = sum(units);
    units = units.map((value, i) => value * factors[steps[i]]);
    const factor = before > 0 ? sum(units) / before : 1;
    return {
      name: names[name] ?? name,
      mean: factor - 1,
      text: `× ${factor.toFixed(2)}`,
      look: factor < 1 ? "down" : "up",
    };
  });
}

function explanation(series) {
  const { why, fan, expected } = series;
  const everyStep = fan.mean.map((_, step) => step),
    box = html("div.why");
  function choose(i) {
    const steps = i ? [i - 1] : everyStep;
    const total = (name, units) => html("p.total", html("span", name), html("b", about(units)));
    const reasons = [...new Set(steps.map((step) => why.reasons[step]).filter(Boolean))];
    fill(
      box,
      total("Baseline units", sum(steps.map((step) => why.baseline[step]))),
      barRows(effectsOver(steps, series), 0.5), // or an effect of 1% would fill the width
      total("Forecast units", i ? fan.mean[i - 1] : expected),
      reasons.map((reason) => html("p.hint", `Override: ${reason}`)),
    );
  }
  choose(0);
  const dates = data.times.slice(-data.horizon).map(stepDate);
  return [
    html(
      "div.lead.within",
      html("h4", "Why this forecast"),
      chooser("Date to explain", [`Next ${count(data.horizon, STEP)}`, ...dates], choose),
    ),
    box,
  ];
}

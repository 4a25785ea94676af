// Tonight's orders, and a series' forecast taken apart into its effects.

const EFFECT_NAMES = {
  weekday: "Weekday",
  season: "Season",
  event: "Events and closures",
  price: "Price",
  covariates: "Covariates",
  correction: "Correction from past errors",
  override: "Override",
};

/** An order is on the shelf as its step begins, though a week or month may be dated by its end. */
const arrival = ({ arrives }) =>
  (STEP === "day" ? weekDay : dayAndYear)(data.first_days[data.times.indexOf(arrives)]);

/** The effects on some steps, in their order: each is what it multiplies their total by. */
function effectsOver(steps, { baseline, effects }) {
  let units = steps.map((step) => baseline[step]);
  return Object.entries(effects).map(([name, factors]) => {
    const before = sum(units);
    units = units.map((value, i) => value * factors[steps[i]]);
    const factor = before > 0 ? sum(units) / before : 1;
    return {
      name: EFFECT_NAMES[name] ?? name,
      mean: factor - 1,
      text: `× ${factor.toFixed(2)}`,
      look: factor < 1 ? "down" : "up",
    };
  });
}

function explanation({ why, fan, expected }) {
  const everyStep = fan.mean.map((_, step) => step),
    box = html("div.why");
  function choose(i) {
    const steps = i ? [i - 1] : everyStep;
    const total = (name, units) => html("p.total", html("span", name), html("b", number(units)));
    const reasons = [...new Set(steps.map((step) => why.reasons[step]).filter(Boolean))];
    fill(
      box,
      total("Baseline units", sum(steps.map((step) => why.baseline[step]))),
      barRows(effectsOver(steps, why), 0.5), // or an effect of 1% would fill the width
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

function orderTable(orders, explorer, shown = 8) {
  const isPriced = orders.some((order) => order.lost_revenue > 0);
  const head = [
    ...["Item", "Store", "Arrives", "Order"],
    ...(isPriced ? ["Lost revenue"] : []),
    ...["Units lost before", "Units lost after", "Risk after"],
  ];
  const row = (order) => [
    explorer.link(order),
    order.store,
    arrival(order),
    html("b", number(order.quantity, 3)),
    ...(isPriced ? [number(order.lost_revenue)] : []),
    number(order.expected_lost_before),
    number(order.expected_lost),
    percent(order.p_stockout),
  ];
  const more = () => box.replaceWith(orderTable(orders, explorer, shown + 25));
  const box = html(
    "div",
    table(head, orders.slice(0, shown).map(row), 3),
    shown < orders.length &&
      html("button.more", { click: more }, `Show more of ${number(orders.length)}`),
  );
  return box;
}

function orderSection(place, explorer) {
  const { urgent, sums, listed } = data.orders;
  const own = sums.find(({ store }) => store === place.store);
  if (!own) return card("Orders", null, nothing("The stock table has no rows for this store."));
  const orders =
    place.store === null
      ? urgent.slice(0, listed)
      : urgent.filter(({ store }) => store === place.store);
  return [
    html(
      "div.tiles",
      tile("Order lines", number(own.lines), `of ${count(own.series, "series", "series")}`),
      tile("Units to order", number(own.quantity)),
      tile(
        "Expected lost sales",
        [number(own.lost), html("span.hint", " units")],
        own.lost_revenue > 0 && `${number(own.lost_revenue)} in revenue`,
      ),
    ),
    card(
      "The likeliest stock-outs",
      "By expected lost revenue. Sales can be lost before tonight's order arrives, and after it " +
        "until the next one does. The risk is that of any loss. The orders table has every series.",
      orders.length ? orderTable(orders, explorer) : nothing("No path runs out of stock."),
    ),
  ];
}

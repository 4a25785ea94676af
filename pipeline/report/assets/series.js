// The searchable series of a chain, and the chart that they share with the stores.

const alertsOf = Map.groupBy(data.alerts, keyOf);

/** Recent sales, then the forecast, of a series, a store or the chain. */
function demandChart({ history = [], fan }, alerts, look, height) {
  const times = data.times.slice(-(history.length + data.horizon));
  const alerted = new Set(alerts.map((alert) => alert.date));
  const layers = [
    ...fanLayers(fan, history.length),
    { look, name: "Sold", values: history },
    {
      look: "alerts",
      name: "Alert",
      values: history.map((units, i) => (alerted.has(times[i]) ? units : null)),
    },
  ];
  return timeChart({
    title: `${EACH_STEP} units, sold and forecast`,
    times,
    layers,
    height,
    forecastFrom: history.length,
  });
}

/** A series' forecast at its prices. */
function inMoney({ fan, prices }) {
  const priced = (units) => units.map((value, step) => value * (prices[step] ?? prices[0]));
  return Object.fromEntries(Object.entries(fan).map(([name, units]) => [name, priced(units)]));
}

/** Expected revenue. The past has no prices here, so only the forecast is drawn. */
function revenueChart(fan, height) {
  const short = (values) => values.map((value) => Number(value.toPrecision(4)));
  const shown = Object.fromEntries(Object.entries(fan).map(([name, own]) => [name, short(own)]));
  const [title, times] = [`${EACH_STEP} revenue, forecast`, data.times.slice(-data.horizon)];
  return timeChart({ title, times, layers: fanLayers(shown), height });
}

const hasPrice = (series) => series.prices[0] !== null;
const revenueOf = (series) => (hasPrice(series) ? sum(inMoney(series).mean) : null);

function leadTimes(windows) {
  const columns = Object.keys(data.quantiles);
  const head = ["Next", "Mean", ...columns.map((column) => percent(data.quantiles[column], 4))];
  const rows = windows.map((row) => [
    count(row.steps, STEP),
    ...["mean", ...columns].map((column) => number(row[column])),
  ]);
  return [
    html("h4", "Lead-time demand"),
    html("p.hint", "The units that cover all demand in the period with this probability."),
    table(head, rows, 1),
  ];
}

function seriesFacts(series) {
  const fact = (name, value) => html("div", html("dt", name), html("dd", value));
  const lastSale = STEP === "month" ? shortMonth : fullDay;
  const withSd = (column) => [
    number(series[column], 2),
    html("span.hint", ` ± ${number(series[`${column}_sd`], 2)} sd`),
  ];
  return html(
    "dl",
    fact(`Next ${count(data.horizon, STEP)}`, `${number(series.expected)} units`),
    hasPrice(series) && [
      fact("Revenue", about(revenueOf(series))),
      fact(
        html(
          "span",
          { title: `Of units beyond a ${STEP}'s first. A prior guess until the price has changed.` },
          "Price elasticity",
        ),
        withSd("price_elasticity"),
      ),
    ],
    Object.keys(series)
      .filter((column) => column.endsWith("_effect"))
      .map((column) => fact(`Log effect of ${column.replace(/_effect$/, "")}`, withSd(column))),
    series.order &&
      fact("Order", [
        number(series.order.quantity, 3),
        html("span.hint", ` for ${arrival(series.order)}`),
      ]),
    fact("Last sale", series.last_sale === null ? "None" : lastSale(series.last_sale)),
  );
}

function seriesDetail(series) {
  const alerts = alertsOf.get(keyOf(series)) ?? [];
  const kinds = new Map(alerts.filter((one) => one.is_current).map((one) => [one.kind, one]));
  return [
    html(
      "div.title",
      html("h3", series.item),
      series.status !== "ok" && html("span.badge.feed", series.status),
      [...kinds.values()].map(alertBadge),
    ),
    html("p.hint", `Store ${series.store}`, series.group !== "all" && ` · ${series.group}`),
    seriesFacts(series),
    currentView().inMoney && hasPrice(series)
      ? [html("h4", `${EACH_STEP} revenue`), revenueChart(inMoney(series), 230)]
      : demandChart(series, alerts, "bars", 230),
    series.why && explanation(series),
    series.windows.length > 0 && leadTimes(series.windows),
  ];
}

/** `show(store, series)` narrows the list; `link(row)` names its series, as a link if it is here. */
function seriesExplorer() {
  const detail = html("div.card.detail"),
    finder = searchList("Search item, store or status");
  const entries = new Map(
    data.series.map((series) => [
      keyOf(series),
      {
        store: series.store,
        fields: [series.store, series.item, series.group, series.status].concat(
          (alertsOf.get(keyOf(series)) ?? []).map(({ kind }) => ALERT_KINDS[kind]?.[0] ?? kind),
        ),
        choose(byHand) {
          if (byHand) changeView({ in: series.store, item: series.item });
          fill(detail, seriesDetail(series));
        },
        cells: () => [
          html("span.name", html("b", series.item), html("span.hint", series.store)),
          alertsOf.has(keyOf(series)) && html("i.alerts", { title: "Has an alert" }),
          html(
            "span.number",
            { title: `In the next ${count(data.horizon, STEP)}` },
            number(currentView().inMoney ? revenueOf(series) : series.expected, 0),
          ),
        ],
      },
    ]),
  );
  const hint = "For a series that is not here, make the report with --store ID --item ID.";
  finder.node.addEventListener("nomatch", () => fill(detail, nothing(hint)));
  return {
    node: html("div.explorer", finder.node, detail),
    show: (store, series) =>
      finder.offer(
        [...entries.values()].filter((entry) => store === null || entry.store === store),
        entries.get(series) ?? null,
      ),
    link(row) {
      const entry = entries.get(keyOf(row));
      return entry
        ? html("button.link", { click: () => finder.reveal(entry) }, row.item)
        : row.item;
    },
  };
}

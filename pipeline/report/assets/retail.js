// A chain's report. The store that is chosen at the top narrows all but the accuracy.

const WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
const LATELY = STEP === "day" ? "7 days" : STEP; // that the alerts cover
const nameOf = (place) => (place.store === null ? "All stores" : `Store ${place.store}`);

function revenueTile({ steps, revenue }, byStep) {
  const total = number(revenue ?? sum(byStep.slice(0, steps)), 0);
  return tile(`Next ${count(steps, STEP)}`, [total, html("span.hint", " revenue")]);
}

function windowTile(row, history = []) {
  const before = history.slice(-row.steps),
    [band] = data.bands;
  const isComparable = before.length === row.steps && !before.includes(null) && sum(before) > 0;
  return tile(
    `Next ${count(row.steps, STEP)}`,
    [number(row.mean, 0), html("span.hint", " units")],
    band &&
      row[band[0]] !== undefined &&
      `${bandName(band)}: ${number(row[band[0]])} to ${number(row[band[1]])}`,
    isComparable &&
      `${signed(100 * (row.mean / sum(before) - 1), 1)}% vs last ${count(row.steps, STEP)}`,
  );
}

/** The model learns no effect for a day on which the store is always shut. */
function isShutOn(weekday, history) {
  const daysAgo = (new Date(AS_OF).getUTCDay() + 6 - weekday) % 7;
  const sold = history.toReversed().filter((_, ago) => ago % 7 === daysAgo);
  return sold.length >= 4 && sold.every((units) => units === 0);
}

function effectCards({ stores, weekdays, events, all_events: allEvents }, history) {
  const lines =
    stores > 1
      ? `Average of ${number(stores)} stores; lines span them.`
      : "Lines are 95% intervals.";
  const bar = (effect) => ({
    ...effect,
    text: `${signed(effect.mean)}%`,
    look: effect.mean < 0 ? "down" : "up",
  });
  const week = WEEKDAYS.slice(0, weekdays.length).map((name, i) =>
    isShutOn(i, history)
      ? { name, mean: 0, text: "No sales", look: "other" }
      : bar({ ...weekdays[i], name }),
  );
  const largest = events.length < allEvents ? `The ${events.length} largest of ${allEvents}. ` : "";
  return html(
    "div.pair",
    STEP === "day" && card("The week", `Sales against a typical day. ${lines}`, barRows(week)),
    card(
      "Events",
      events.length > 0 && `${largest}Sales against an ordinary ${STEP}. ${lines}`,
      events.length
        ? barRows(events.map(bar))
        : nothing("None yet. Give the run --events or --country."),
    ),
  );
}

function overview(place, inMoney) {
  const windows = place.windows.length
    ? place.windows
    : [{ steps: data.horizon, mean: sum(place.fan.mean) }];
  const own = alertsOf.get(keyOf({ store: place.store, item: null })) ?? [];
  return [
    html(
      "div.tiles",
      windows
        .slice(0, 3)
        .map((row) => (inMoney ? revenueTile(row, place.revenue) : windowTile(row, place.history))),
      tile("Alerts", number(place.alerts), `in the last ${LATELY}`),
    ),
    card(
      `${nameOf(place)}: ${EACH_STEP.toLowerCase()} ${inMoney ? "revenue" : "units"}`,
      null,
      inMoney
        ? revenueChart({ mean: place.revenue }, 290)
        : demandChart(
            place,
            own.filter(({ group }) => group === null),
            "sold",
            290,
          ),
    ),
    place.effects?.stores > 0 && effectCards(place.effects, place.history),
  ];
}

function alertCard(place, explorer) {
  const alerts = data.alerts.filter(({ store }) => place.store === null || store === place.store);
  const subject = (alert) =>
    alert.item !== null
      ? explorer.link(alert)
      : html("em", alert.group === null ? "Whole store" : `Group ${alert.group}`);
  const head = ["Item", "Store", "Alert", "Date", "Now", "Observed", "Expected", "Units in all"];
  const cells = (alert) => [
    ...[subject(alert), alert.store, alertBadge(alert), stepDate(alert.date)],
    alert.is_current ? html("b", "Still so") : html("span.hint", "Over"),
    ...[alert.observed, alert.expected, alert.units].map((units) => number(units)),
    ...(data.has_revenue ? [number(alert.money)] : []),
  ];
  const missing = place.alerts - alerts.length,
    listed = alerts.filter((alert) => !alert.is_repeat);
  return card(
    "Where sales left their forecast",
    `The last ${LATELY}. What is still so comes first, by all the ` +
      `${data.has_revenue ? "revenue" : "units"} at stake since it began.` +
      (missing ? ` ${number(missing)} more are only in the alerts table.` : ""),
    listed.length
      ? longTable([...head, ...(data.has_revenue ? ["At stake"] : [])], listed, cells, 5, 6)
      : !missing && nothing("No alerts."),
  );
}

function showChain() {
  const places = [data.chain, ...data.stores],
    explorer = seriesExplorer();
  const [top, orders, alerts] = [html("div.stack"), html("div.stack"), html("div")];
  const change = (changes) => {
    changeView(changes);
    show();
  };
  const placeMenu = chooser("Store", places.map(nameOf), (i) =>
    change({ store: places[i].store, in: null, item: null }),
  );
  const measureMenu = chooser("Measure", ["Units", "Revenue"], (i) =>
    change({ show: i ? "revenue" : null }),
  );
  function show() {
    const view = currentView(),
      place = places.find(({ store }) => store === view.store) ?? data.chain;
    placeMenu.selectedIndex = places.indexOf(place);
    measureMenu.selectedIndex = Number(view.inMoney);
    fill(top, overview(place, view.inMoney));
    if (data.orders) fill(orders, orderSection(place, explorer));
    fill(alerts, alertCard(place, explorer));
    explorer.show(place.store, view.series);
  }
  const { stores, series } = data.counts;
  const isBacktest = data.backtest?.dates.at(-1) === data.as_of; // and no night has followed it
  showPage(
    isBacktest ? "Backtest" : "Demand forecast",
    [
      count(stores, "store"),
      count(series, "series", "series"),
      `${count(data.horizon, STEP)} ahead`,
    ],
    html("div.menus", placeMenu, data.has_revenue && measureMenu),
    [
      ["backtest", "Backtest", isBacktest && backtestSection(data.backtest)],
      ["overview", "Overview", top],
      ["orders", "Orders", data.orders && orders],
      ["alerts", "Alerts", alerts],
      ["series", "Series", explorer.node],
      ["accuracy", "Accuracy", data.accuracy && accuracySection(data.accuracy)],
      ["backtest", "Backtest", !isBacktest && data.backtest && backtestSection(data.backtest)],
    ],
  );
  show();
  addEventListener("popstate", show);
}

showChain();

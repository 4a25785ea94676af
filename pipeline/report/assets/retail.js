// A chain's report. The store that is chosen at the top narrows all but the accuracy.

const WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
const LATELY = STEP === "day" ? "7 days" : STEP; // that the alerts cover
const nameOf = (place) => (place.store === null ? "All stores" : `Store ${place.store}`);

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

function overview(place) {
  const windows = place.windows.length
    ? place.windows
    : [{ steps: data.horizon, mean: sum(place.fan.mean) }];
  const own = alertsOf.get(keyOf({ store: place.store, item: null })) ?? [];
  return [
    html(
      "div.tiles",
      windows.slice(0, 3).map((row) => windowTile(row, place.history)),
      tile("Alerts", number(place.alerts), `in the last ${LATELY}`),
    ),
    card(
      `${nameOf(place)}: ${EACH_STEP.toLowerCase()} units`,
      null,
      demandChart(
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
  const cells = (alert) => [subject(alert), alert.store, alertBadge(alert), stepDate(alert.date)];
  const missing = place.alerts - alerts.length;
  return card(
    "Where sales left their forecast",
    `The last ${LATELY}, by units at stake.${missing ? ` ${number(missing)} more are only in the alerts table.` : ""}`,
    alerts.length
      ? alertTable(alerts, ["Item", "Store", "Alert", "Date"], cells)
      : !missing && nothing("No alerts."),
  );
}

function showChain() {
  const places = [data.chain, ...data.stores],
    explorer = seriesExplorer();
  const [top, orders, alerts] = [html("div.stack"), html("div.stack"), html("div")];
  function choose(i) {
    fill(top, overview(places[i]));
    if (data.orders) fill(orders, orderSection(places[i], explorer));
    fill(alerts, alertCard(places[i], explorer));
    explorer.show(places[i].store);
  }
  const { stores, series } = data.counts;
  showPage(
    "Demand forecast",
    [
      count(stores, "store"),
      count(series, "series", "series"),
      `${count(data.horizon, STEP)} ahead`,
    ],
    chooser("Store", places.map(nameOf), choose),
    [
      ["overview", "Overview", top],
      ["orders", "Orders", data.orders && orders],
      ["alerts", "Alerts", alerts],
      ["series", "Series", explorer.node],
      ["accuracy", "Accuracy", data.accuracy && accuracySection(data.accuracy)],
    ],
  );
  choose(0);
}

showChain();

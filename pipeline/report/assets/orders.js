// Tonight's orders: the whole of them, to read, print or download, and those most at risk.

/** An order is on the shelf as its step begins, though a week or month may be dated by its end. */
const firstDay = (arrives) => data.first_days[data.times.indexOf(arrives)] ?? arrives;
const arrival = ({ arrives }) => (STEP === "day" ? weekDay : dayAndYear)(firstDay(arrives));

const LINE_NUMBERS = { quantity: "Order", packs: "Packs", on_hand: "On hand", value: "Value" };
const MOST_LINES_OF_CHAIN = 500; // more are read a store at a time

/** The lines of some stores' orders, which come as columns. */
const linesOf = (orders) =>
  orders.flatMap(({ store, ...columns }) =>
    columns.item.map((_, i) => ({
      store,
      ...Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, values[i]])),
    })),
  );

/** As `dlfm export` writes text: quoted, and with an apostrophe before what would be a formula. */
const csvText = (text) => `"${text.replace(/^(\s*[=+\-@]|[\t\r])/, "'$1").replaceAll('"', '""')}"`;

function download(orders, store) {
  const numbers = Object.keys(LINE_NUMBERS);
  const rows = linesOf(orders).map((line) => [
    csvText(line.store),
    csvText(line.item),
    new Date(firstDay(line.arrives)).toISOString().slice(0, 10),
    ...numbers.map((name) => line[name] ?? ""),
  ]);
  const text = [["store", "item", "arrives", ...numbers], ...rows].map((row) => `${row}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...text], { type: "text/csv" }));
  html("a", { href, download: `order-${store ?? "all-stores"}-${data.as_of}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function lineTable(lines, namesStores) {
  const has = (name) => lines.some((line) => line[name] !== null);
  const isPacked = lines.some((line) => line.packs !== line.quantity);
  const numbers = Object.keys(LINE_NUMBERS).filter((n) => has(n) && (n !== "packs" || isPacked));
  const head = ["Item", ...(namesStores ? ["Store"] : []), "Arrives"];
  const row = (line) => [
    line.item,
    ...(namesStores ? [line.store] : []),
    arrival(line),
    ...numbers.map((name) => html(name === "quantity" ? "b" : "span", number(line[name], 4))),
  ];
  const box = table([...head, ...numbers.map((n) => LINE_NUMBERS[n])], lines.map(row), head.length);
  box.classList.add("whole");
  box.tabIndex = 0;
  return box;
}

function wholeOrder({ store }, lines) {
  const orders = data.orders.whole.filter((own) => store === null || own.store === store);
  const title = `The whole order${store === null ? "" : ` of store ${store}`}`;
  if (!lines) return card(title, null, nothing("Nothing needs ordering tonight."));
  if (sum(orders.map((own) => own.item.length)) < lines) {
    const word = (text) => (/^[\w.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
    const flag = store === null ? "" : ` --store ${word(store)}`;
    return card(
      title,
      `Its ${count(lines, "line")} do not fit on this page. This command writes them to a workbook:`,
      html("code", `dlfm export --out DIR --table orders${flag} --to order.xlsx`),
      html("p.hint", "dlfm report --store ID puts a store's whole order here."),
    );
  }
  const isListed = orders.length === 1 || lines <= MOST_LINES_OF_CHAIN;
  return card(
    title,
    `${count(lines, "line")}.${isListed ? "" : " Choose a store to read or print its order."}`,
    html(
      "div.actions",
      html("button.action", { click: () => download(orders, store) }, "Download CSV"),
      isListed && html("button.action", { click: printOrder }, "Print"),
    ),
    isListed && lineTable(linesOf(orders), orders.length > 1),
  );
}

function printOrder() {
  document.body.classList.add("order-only");
  addEventListener("afterprint", () => document.body.classList.remove("order-only"), { once: true });
  print();
}

function riskTable(orders, explorer) {
  const isPriced = orders.some((order) => order.lost_revenue > 0);
  const head = ["Item", "Store", "Arrives", "Order", "On hand", "Risk before", "Risk after"];
  const row = (order) => [
    explorer.link(order),
    order.store,
    arrival(order),
    html("b", number(order.quantity, 4)),
    number(order.on_hand),
    "p_stockout_before" in order ? percent(order.p_stockout_before) : "–",
    percent(order.p_stockout),
    number(isPriced ? order.lost_revenue : order.lost),
  ];
  return longTable([...head, isPriced ? "Lost revenue" : "Lost units"], orders, row, 3);
}

function orderSection(place, explorer) {
  const { urgent, sums, listed } = data.orders;
  const own = sums.find(({ store }) => store === place.store);
  if (!own) return card("Orders", null, nothing("The stock table has no rows for this store."));
  const orders =
    place.store === null
      ? urgent.slice(0, listed)
      : urgent.filter(({ store }) => store === place.store);
  const whole = wholeOrder(place, own.lines);
  whole.classList.add("order");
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
      "By the sales that are expected to be lost. The risks are those of running out before " +
        "tonight's order arrives, and after it until the next one does.",
      orders.length ? riskTable(orders, explorer) : nothing("No path runs out of stock."),
    ),
    whole,
  ];
}

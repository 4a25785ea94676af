// What is being looked at lives in the address, so that Back, a reload and a link all keep it.

/** `store` narrows the page, `series` is a `keyOf`, and `show` is "revenue" or absent. */
function currentView() {
  const given = new URLSearchParams(location.hash.slice(1)),
    store = given.get("store");
  return {
    store,
    series: given.has("item") ? keyOf({ store: given.get("in") ?? store, item: given.get("item") }) : null,
    inMoney: data.has_revenue && given.get("show") === "revenue",
  };
}

/** Change some parts of the address. Null removes one. Only a new store is a step for Back. */
function changeView(changes) {
  const given = new URLSearchParams(location.hash.includes("=") ? location.hash.slice(1) : "");
  for (const [name, value] of Object.entries(changes)) {
    if (value === null) given.delete(name);
    else given.set(name, value);
  }
  history["store" in changes ? "pushState" : "replaceState"](null, "", `#${given}`);
}

const keyOf = ({ store, item }) => JSON.stringify([store, item]);

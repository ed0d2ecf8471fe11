// The users, their health and how full their caches are.

import { bar, byId, bytes, element, empty, fill, hint, whenChanged } from "./dom.js";
import { count, percent, share, size, whole } from "./format.js";
import { nodeProblem, nodeState } from "./nodes.js";
import { Pager } from "./pager.js";

const PAGE = 32;

export function cachesPanel(cluster) {
  let planned = 0;
  const pager = new Pager(byId("cache-list"), "users", PAGE, (users) => users.length
    ? element("ul", { class: "caches" }, users.map((user) => tile(user, planned)))
    : empty("No user has joined. Start the user nodes, and they will appear here."));

  const show = whenChanged((users, placement) => {
    planned = placement?.layers.reduce((sum, layer) => sum + layer.cache_bytes, 0) ?? 0;
    const learnt = users.some((user) => user.stored_bytes);
    fill(byId("placement"), describe(placement, planned, learnt));
    // Users that are down come first, so that none hides on a later page.
    pager.show(users.toSorted((one, other) => one.up - other.up));
  });
  return () => show(cluster.users, cluster.placement);
}

function tile(user, planned) {
  const held = user.stored_bytes;
  return element("li", { "data-node": user.name },
    element("div", { class: "spread" }, element("h3", {}, `User ${user.name}`), nodeState(user)),
    user.label && hint(user.label),
    bar(held, Math.max(held, planned)),
    held ? hint(bytes(held), held <= planned && ` · ${percent(held / planned)} full`) : hint("Empty"),
    user.share > 0 && hint(`Shares ${share(user.share)}`),
    nodeProblem(user));
}

function describe(placement, planned, learnt) {
  if (!planned && learnt) return "The caches hold what is read or pinned.";
  if (!planned) return "Nothing is cached. Fill the caches so that deliveries can be coded.";
  const { layers, stale_rows: stale } = placement;
  const [{ t, segments }] = layers;
  const cut = layers.length > 1
    ? count(layers.length, "layer")
    : `t = ${whole(t)}, ${count(segments, "segment")}`;
  return [
    `${size(planned)} planned for each user · ${cut}`,
    stale > 0 && element("span", { class: "warn" },
      ` · ${count(stale, "row")} changed since; place again to cache the changes`),
  ];
}

// The sites that run `serve site`: whether each is heard, its line, and what has crossed that.

import { badge, byId, bytes, element, fill, hint, whenChanged } from "./dom.js";
import { count, speed } from "./format.js";
import { nodeProblem } from "./nodes.js";

export function sitesPanel(cluster) {
  const show = whenChanged((sites) => fill(byId("site-list"), sites.map(tile)));
  return () => show(cluster.status.sites);
}

function tile(site) {
  const line = [
    site.line_speed && `Line of ${speed(site.line_speed)}`,
    site.round_trip && `${Math.round(1000 * site.round_trip)} ms round trip`,
  ].filter(Boolean);
  const up = site.nodes.filter((node) => node.up).length;
  return element("li", { class: `node neighbour${site.up ? "" : " down"}`, "data-site": site.name },
    element("div", { class: "spread" },
      element("h3", {}, `Site ${site.name}`),
      site.up ? badge("good", "connected") : badge("bad", "cut off")),
    hint(`${up} of ${count(site.nodes.length, "user")} up`),
    line.length > 0 && hint(line.join(" · ")),
    hint(bytes(site.line_bytes), " fetched for ", bytes(site.read_bytes), " read"),
    hint(`Last heard ${new Date(1000 * site.last_heard).toLocaleString()}`),
    nodeProblem(site));
}

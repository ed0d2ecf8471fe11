// The form that fills the caches.

import { post } from "./api.js";
import { byId, sentence } from "./dom.js";
import { failures, onSubmit, schemeMenu, success } from "./form.js";
import { count, seconds, size } from "./format.js";

export function placeForm(cluster) {
  const [cache, scheme] = [byId("place-cache"), byId("place-scheme")];

  onSubmit(byId("place"), "Planning", async () => {
    const order = { cache: cache.value, scheme: scheme.value };
    const report = await cluster.during(() => post("v1/placement", order));
    const filled = Object.keys(report.cache_bytes).length;
    const sent = Object.values(report.servers).reduce((sum, one) => sum + one.payload_bytes, 0);
    return [
      filled > 0 && success(`Filled ${count(filled, "cache")} in ${seconds(report.seconds)}; ` +
        `the servers sent ${size(sent)}.`),
      failures(Object.entries(report.missed).map(([user, reason]) =>
        [`Cache ${user} was not filled. `, sentence(reason)])),
    ];
  });
  return schemeMenu(scheme, cluster);
}

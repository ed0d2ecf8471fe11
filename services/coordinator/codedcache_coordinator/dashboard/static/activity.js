// Progress bars for the coordinator's long work, whoever started it.

import { byId, element, fill, whenChanged } from "./dom.js";
import { percent } from "./format.js";

const TITLES = {
  placement: "Filling the caches",
  delivery: "Delivering",
  scrub: "Scrubbing",
  heal: "Healing",
};
const FORMS = { placement: "place", delivery: "deliver" };

/** With no total, the bar only shows that something is happening. */
export function progress(title, done = 0, total = 0) {
  const share = total ? Math.min(done / total, 1) : null;
  return element("label", {},
    element("span", { class: "spread" },
      element("span", {}, title), share !== null && percent(share)),
    element("progress", { value: share }));
}

/** Work is shown in the form that is waiting for it, or else under the servers. */
export function activityPanel(cluster) {
  const show = whenChanged((activities) => fill(byId("activity"), activities.map(draw)));

  return () => {
    const others = cluster.failure ? [] : [...cluster.status.activity];
    for (const [kind, form] of Object.entries(FORMS)) {
      const index = others.findLastIndex((activity) => activity.kind === kind);
      const waiting = byId(form).querySelector(".progress:not(:empty)");
      if (waiting && index >= 0) fill(waiting, others.splice(index, 1).map(draw));
    }
    show(others);
  };
}

function draw({ kind, done, total }) {
  return progress(TITLES[kind] ?? kind, done, total);
}

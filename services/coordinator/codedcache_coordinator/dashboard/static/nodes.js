// The storage servers and the relay, with their health. Users are shown with their caches.

import { badge, byId, bytes, element, fill, hint, sentence, whenChanged } from "./dom.js";

export const isParity = (server) => server === "P" || server === "Q";

/** The class that gives a server its colour. */
export const tint = (server) => (isParity(server) ? "parity" : "data");

export function nodesPanel(cluster) {
  const show = whenChanged((nodes) => fill(byId("node-list"), nodes.map(tile)));
  return () => show(cluster.status.nodes.filter((node) => node.role !== "user"));
}

export function nodeState({ up, problem }) {
  if (!up) return badge("bad", "down");
  return problem ? badge("warn", "damaged") : badge("good", "up");
}

export function nodeProblem({ up, problem }) {
  return problem && element("p", { class: `problem ${up ? "warn" : "bad"}` }, sentence(problem));
}

function tile(node) {
  const relay = node.role === "relay";
  const kind = `node ${tint(node.name)}${node.up ? "" : " down"}`;
  return element("li", { class: kind, "data-node": node.name, title: node.url },
    element("div", { class: "spread" },
      element("h3", {}, relay ? "Relay" : node.name), nodeState(node)),
    relay
      ? hint("At the users’ site")
      : hint(isParity(node.name) ? "Parity · " : "Data · ", bytes(node.stored_bytes)),
    nodeProblem(node));
}

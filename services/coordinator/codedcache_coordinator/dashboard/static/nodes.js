// The storage servers and the relay, with their health. Users are shown with their caches.

import { badge, byId, bytes, element, fill, hint, sentence, whenChanged } from "./dom.js";

export const isParity = (server) => server === "P" || server === "Q";

/** A sender is a server, or a user's node, whose name is a number or a range of them. */
const isUser = (sender) => /^[0-9]/.test(sender);

export const senderName = (sender) => (isUser(sender) ? `User ${sender}` : sender);

/** The class that gives a sender its colour. */
export const tint = (sender) =>
  (isUser(sender) ? "neighbour" : isParity(sender) ? "parity" : "data");

export function nodesPanel(cluster) {
  const show = whenChanged((nodes) => fill(byId("node-list"), nodes.map(tile)));
  return () => show(cluster.status.nodes.filter((node) => node.role !== "user"));
}

export function nodeState({ up, problem, role }) {
  if (!up) return badge("bad", "down");
  if (!problem) return badge("good", "up");
  if (/^The disk|has run out|refill its/.test(problem)) return badge("warn", "in trouble");
  if (/^Its (disk|--cache)/.test(problem)) return badge("warn", "caches less");
  return badge("warn", role === "user" ? "not sharing" : "damaged");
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

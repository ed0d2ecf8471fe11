// The cluster in one line, and whether the coordinator answers.

import { badge, byId, fill, whenChanged } from "./dom.js";
import { count, size } from "./format.js";

export function masthead(cluster) {
  const showHealth = whenChanged((tone, text) => fill(byId("health"), badge(tone, text)));
  const showConnection = whenChanged((text) => fill(byId("connection"), text));
  const showSummary = whenChanged((summary, about) => {
    fill(byId("summary"), summary.join(" · "));
    fill(byId("about"), about);
  });

  return () => {
    const { status, failure } = cluster;
    document.body.classList.toggle("stale", Boolean(failure));
    showConnection(failure && explain(cluster));
    showHealth(...(failure ? ["bad", "Not connected"] : health(status)));
    if (!status) return;
    const { data_servers, parity, code, layout } = status.store;
    showSummary([
      `${data_servers}+${parity} servers (${code}, ${layout})`,
      count(cluster.users.length, "user"),
      count(status.files, "file"),
      size(status.library_bytes),
    ], `codedcache ${status.version} · cluster ${status.cluster}`);
  };
}

function health({ nodes, sites, healthy, short_rows }) {
  const away = sites.filter((site) => !site.up).length;
  if (away && healthy) return ["warn", `${count(away, "site")} cut off`];
  const down = nodes.filter((node) => !node.up).length;
  if (down) return [healthy ? "warn" : "bad", `${count(down, "node")} down`];
  return healthy ? ["good", "Healthy"] : ["warn", short_rows ? "Needs healing" : "Needs attention"];
}

function explain({ failure, heard }) {
  if (failure.status === 401) {
    return "The token was refused. Reload the page and give the cluster’s token as the password.";
  }
  const age = heard ? ` This is the cluster as it was at ${heard.toLocaleTimeString()}.` : "";
  return `${failure.message}${age} Trying again…`;
}

// The recent deliveries, one at a time: its loads, its users' results and its messages.

import {
  badge, byId, bytes, element, empty, fileName, fill, numberCell, rowHeading, sentence, table,
  whenChanged,
} from "./dom.js";
import * as format from "./format.js";
import { loads } from "./loads.js";
import { messagesView } from "./messages.js";
import { Pager } from "./pager.js";

const PAGE = 10;

export function deliveriesPanel(cluster) {
  const choice = byId("delivery-choice");
  const results = new Pager(byId("received-list"), "results", PAGE, resultTable);
  const showMessages = messagesView();
  /** The id of the delivery to stay on, or null to follow the newest that has ended. */
  let chosen = null;
  const newest = () => cluster.deliveries.find(({ finished }) => finished) ?? cluster.deliveries[0];

  const showChoices = whenChanged((choices) => {
    fill(choice, choices.map(([value, text]) => element("option", { value }, text)));
    choice.hidden = !choices.length;
  });

  const showReport = whenChanged((report) => {
    byId("delivery-details").hidden = !report?.finished;
    if (!report) {
      fill(byId("loads"), empty("No delivery yet. Upload files, fill the caches and run one, " +
        "to see what each server sends."));
    } else if (!report.finished) {
      fill(byId("loads"), empty("This delivery is under way. Its bytes are shown when it ends."));
    } else {
      fill(byId("loads"), loads(report));
      // Failures come first, so that none hides on a later page.
      results.show(Object.values(report.users).sort((one, other) =>
        one.verified - other.verified || one.user - other.user), 0);
      showMessages(report);
    }
  });

  function update() {
    const { deliveries } = cluster;
    const report = deliveries.find(({ id }) => id === chosen) ?? newest();
    showChoices(deliveries.map((delivery) => [delivery.id, title(delivery)]));
    if (report && choice.value !== report.id) choice.value = report.id;
    showReport(report);
  }

  function choose(id) {
    chosen = id === newest()?.id ? null : id;
    update();
  }

  choice.onchange = () => choose(choice.value);
  return { update, choose };
}

function title({ id, scheme, users, finished, peak_load }) {
  const requests = format.count(Object.keys(users).length, "request");
  const state = finished ? `peak ${format.load(peak_load)}` : "under way";
  return [scheme, requests, state, id].join(" · ");
}

function resultTable(users) {
  const numbers = ["Size", "Received", "Time"].map((text) => [text, "number"]);
  return table("Each user’s result", ["User", "Result", "File", ...numbers], users.map((user) =>
    element("tr", {},
      rowHeading(user.user),
      element("td", {}, user.verified ? badge("good", "verified") : badge("bad", "failed")),
      element("td", {}, fileName(user.file),
        user.error && element("p", { class: "problem bad" }, sentence(user.error)),
        user.retries.map((reason) =>
          element("p", { class: "problem warn" }, "Tried again: ", sentence(reason)))),
      numberCell(bytes(user.size)),
      numberCell(bytes(user.received_bytes)),
      numberCell(format.seconds(user.seconds)))));
}

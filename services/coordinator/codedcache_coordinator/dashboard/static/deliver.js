// The form that runs a delivery.

import { post } from "./api.js";
import { matching } from "./catalogue.js";
import { makeRequests } from "./demands.js";
import { byId, element, empty, fill, sentence, whenChanged } from "./dom.js";
import { failure, failures, onSubmit, schemeMenu, success } from "./form.js";
import { count, load } from "./format.js";
import { Pager } from "./pager.js";

const PAGE = 10;
const SUGGESTIONS = 50;

/** `onDelivered` gets the id of each delivery that the form has run. */
export function deliverForm(cluster, onDelivered) {
  const [form, scheme] = [byId("deliver"), byId("deliver-scheme")];
  /** By user, on every page: the name or slot that it asks for. */
  const wanted = new Map();
  const names = () => cluster.users.map((user) => user.name);
  const pager = new Pager(byId("requests"), "requests", PAGE, (users) => users.length
    ? element("div", { class: "requests" }, users.map(field))
    : empty("No user has joined."));

  function field(user) {
    const input = element("input", {
      "aria-label": `File for user ${user}`,
      list: "suggestions",
      placeholder: "idle",
      autocomplete: "off",
      spellcheck: false,
      value: wanted.get(user),
      onfocus: () => suggest(input.value),
      oninput() {
        wanted.set(user, input.value);
        suggest(input.value);
      },
    });
    return element("label", {}, element("span", {}, user), input);
  }

  function suggest(text) {
    const files = cluster.files.filter(matching(text)).slice(0, SUGGESTIONS);
    fill(byId("suggestions"), files.map(({ name, slot }) =>
      element("option", { value: name, label: slot })));
  }

  function makeUp(demand) {
    const possible = demand === "idle" || cluster.files.length > 0;
    fill(form.querySelector(".outcome"),
      !possible && failure("There are no files to request; upload some first."));
    if (!possible) return;
    wanted.clear();
    if (demand !== "idle") {
      const users = cluster.users.filter((user) => user.up);
      makeRequests(cluster.files, users.length, demand)
        .forEach((file, index) => wanted.set(users[index].name, file.name));
    }
    pager.show(names());
  }

  for (const button of byId("demands").children) button.onclick = () => makeUp(button.value);

  onSubmit(form, "Planning", async () => {
    const requests = names()
      .filter((user) => wanted.get(user))
      .map((user) => ({ user: Number(user), file: wanted.get(user) }));
    if (!requests.length) return failure("Every user is idle; choose a file or make up a demand.");
    const order = { requests, scheme: scheme.value };
    const report = await cluster.during(() => post("v1/deliveries", order));
    onDelivered(report.id);
    return outcome(report);
  });

  const showUsers = whenChanged((users) => pager.show(users));
  const showSchemes = schemeMenu(scheme, cluster);
  return () => {
    showUsers(names());
    showSchemes();
  };
}

function outcome(report) {
  const users = Object.values(report.users);
  const failed = users.filter((user) => !user.verified);
  const served = users.length - failed.length;
  return [
    served > 0 &&
      success(`Served ${count(served, "user")} at a peak load of ${load(report.peak_load)}.`),
    failures(failed.map(({ user, error }) => [`User ${user} failed. `, sentence(error ?? "")])),
  ];
}

// The form that stores files. They go one after another, and one failure does not stop the rest.

import { progress } from "./activity.js";
import { ApiError, put } from "./api.js";
import { byId, fileName, fill, sentence } from "./dom.js";
import { failures, onSubmit, success } from "./form.js";
import { count, size, whole } from "./format.js";

const totalSize = (files) => files.reduce((sum, file) => sum + file.size, 0);

export function uploadForm(cluster) {
  const input = byId("upload-files");

  onSubmit(byId("upload"), "Uploading", (bar) => cluster.during(async () => {
    const files = [...input.files];
    const total = totalSize(files);
    const [stored, failed] = [[], []];
    let done = 0;
    input.value = "";
    for (const [index, file] of files.entries()) {
      const title = [`${whole(index + 1)} of ${whole(files.length)}: `, fileName(file.name)];
      const show = (sent) => fill(bar, progress(title, done + sent, total));
      show(0);
      try {
        stored.push(await put(file, show));
      } catch (error) {
        if (!(error instanceof ApiError)) throw error;
        failed.push([fileName(file.name), ": ", sentence(error.message)]);
      }
      done += file.size;
    }
    cluster.forgetListing();
    return [
      stored.length > 0 &&
        success(`Stored ${count(stored.length, "file")}, ${size(totalSize(stored))}.`),
      failures(failed),
    ];
  }));
}

// The index of a batch that is running. A reload keeps the reader's place.
// Every job renews the file's date each few seconds, so an old date means that all were killed.

const SILENT_SECONDS = 30;

if (Date.now() - new Date(document.lastModified) > 1000 * SILENT_SECONDS) {
  document.getElementById("stopped").hidden = false;
  for (const part of document.querySelectorAll(".alive")) part.hidden = true;
}
setTimeout(() => location.reload(), 5000);

// Asks before something that is hard to take back. Cancel has the focus, so a second Enter does no harm,
// and neither does a double click whose second half lands on the other button.

import { button, html, onSingleClick } from "../dom.js";

const TIMEOUT = 60_000; // ms, after which the question may be out of date, and is cancelled

export function confirmed(question, detail, verb) {
  return new Promise((resolve) => {
    const cancel = () => dialog.close();
    const timer = setTimeout(cancel, TIMEOUT);
    addEventListener("hashchange", cancel); // Back can put another loop or unit behind the question
    const onclose = () => {
      clearTimeout(timer);
      removeEventListener("hashchange", cancel);
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
    const dialog = html(
      "dialog",
      { onclose, "aria-labelledby": "question" },
      html("h2", { id: "question" }, question),
      html("p", {}, detail),
      html(
        "div.actions",
        {},
        button("Cancel", cancel, { autofocus: true }),
        button(
          verb,
          onSingleClick(() => dialog.close("yes")),
          { class: "primary" },
        ),
      ),
    );
    document.body.append(dialog);
    dialog.showModal();
  });
}

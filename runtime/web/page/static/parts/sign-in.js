// Asks for a token.

import { fill, html } from "../dom.js";

export function signIn(refused) {
  return new Promise((resolve) => {
    const field = html("input", {
      type: "password",
      required: true,
      pattern: "[ -~]+",
      autocomplete: "current-password",
    });
    const onsubmit = (event) => {
      event.preventDefault();
      resolve(field.value.trim());
    };
    document.title = "Loopwright";
    fill(
      document.body,
      html(
        "form.sign-in.panel",
        { onsubmit },
        html("h1", {}, "Loopwright"),
        html("label", {}, "Token", field),
        refused && html("p.outcome.failed", { role: "alert" }, "That token is wrong, or has been revoked."),
        html("button.primary", {}, "Sign in"),
        html("p.note", {}, "The admin token is in the file “token”, in the unit's state folder."),
      ),
    );
    field.focus();
  });
}

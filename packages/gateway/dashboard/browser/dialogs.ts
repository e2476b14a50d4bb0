/** Modal dialogs: confirmations, messages and the prompt for the token. */
import { explain } from "./api.ts"
import { button, html } from "./dom.ts"

/** Shows a dialog, and returns whether the operator accepted it. */
const showDialog = (
  title: string,
  body: ReadonlyArray<HTMLElement>,
  accept: string,
  cancel?: string
): Promise<boolean> =>
  new Promise((resolve) => {
    const controls = html("div", { class: "controls" }, html("button", { class: "primary" }, accept))
    if (cancel !== undefined) controls.prepend(button(cancel, () => dialog.close(), { autofocus: "" }))
    const form = html("form", {}, html("h2", {}, title), ...body, controls)
    const dialog = html("dialog", { class: "question", "aria-label": title }, form)
    form.addEventListener("submit", (event) => {
      event.preventDefault()
      dialog.close("accepted")
    })
    dialog.addEventListener("close", () => {
      dialog.remove()
      resolve(dialog.returnValue === "accepted")
    })
    document.body.append(dialog)
    dialog.showModal()
  })

export const confirmAction = (title: string, consequence: string, accept: string): Promise<boolean> =>
  showDialog(title, [html("p", {}, consequence)], accept, "Go back")

export const showMessage = (title: string, lines: ReadonlyArray<string>): Promise<boolean> => {
  const paragraphs = lines.map((line) => html("p", {}, line))
  return showDialog(title, paragraphs, "Close")
}

export const askForToken = async (wasWrong: boolean): Promise<string> => {
  // The pattern keeps out characters that a header cannot carry. Every request would throw, with no 401 to prompt again.
  const input = html("input", { type: "password", required: "", pattern: "[ -~]+", "aria-label": "Token" })
  const why = wasWrong
    ? "That token was not accepted."
    : "This admin port needs its token. It is kept until the tab closes."
  return (await showDialog("Sign in", [html("p", {}, why), input], "Sign in"))
    ? input.value.trim()
    : askForToken(wasWrong)
}

/** Fires `done` after each action, so that the page shows its effect without waiting for the next poll. */
export const actions: EventTarget = new EventTarget()

/** Awaits an operator's action, and shows a message if it fails. */
export const runAction = async <A>(action: Promise<A>, failure = "That did not work"): Promise<A | undefined> => {
  try {
    return await action
  } catch (error) {
    void showMessage(failure, [explain(error)])
    return undefined
  } finally {
    actions.dispatchEvent(new Event("done"))
  }
}

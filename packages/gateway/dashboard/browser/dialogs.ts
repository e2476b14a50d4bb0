/** Questions for the operator, and what came of what they did. */
import { explain } from "./api.ts"
import { button, html } from "./dom.ts"

/** Shows a dialog, and gives whether it was accepted. */
const ask = (title: string, body: ReadonlyArray<HTMLElement>, accept: string, cancel?: string): Promise<boolean> =>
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

export const confirmed = (title: string, consequence: string, accept: string): Promise<boolean> =>
  ask(title, [html("p", {}, consequence)], accept, "Go back")

export const tell = (title: string, lines: ReadonlyArray<string>): Promise<boolean> =>
  ask(
    title,
    lines.map((line) => html("p", {}, line)),
    "Close"
  )

export const askForToken = async (wasWrong: boolean): Promise<string> => {
  // What a header cannot carry would make every request throw, and the page could never ask again.
  const input = html("input", { type: "password", required: "", pattern: "[ -~]+", "aria-label": "Token" })
  const why = wasWrong
    ? "That token was not accepted."
    : "This admin port needs its token. It is kept until the tab closes."
  return (await ask("Sign in", [html("p", {}, why), input], "Sign in")) ? input.value.trim() : askForToken(wasWrong)
}

/** Fires `done` after each action, so that the page shows its effect without waiting for the next poll. */
export const actions: EventTarget = new EventTarget()

/** Waits for an operator's action, and tells them if it failed. */
export const act = async <A>(action: Promise<A>, failure = "That did not work"): Promise<A | undefined> => {
  try {
    return await action
  } catch (error) {
    void tell(failure, [explain(error)])
    return undefined
  } finally {
    actions.dispatchEvent(new Event("done"))
  }
}

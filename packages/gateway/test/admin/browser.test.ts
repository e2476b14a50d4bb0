import { chromium } from "playwright-core"
import { expect, it, onTestFinished } from "vitest"
import { describeWith } from "../../../../test/support/programs.ts"
import { fromFile, onePool, upstream } from "./support.ts"

describeWith(["chromium", "chromium-browser", "google-chrome"], "in a browser", (executablePath) => {
  it("another port's page cannot control, read or frame the admin port, which its own page can control", async () => {
    const other = await upstream((response) => response.setHeader("content-type", "text/html").end("<body>Hello"))
    const admin = await fromFile(onePool(other, { circuitBreaker: {} }))
    const browser = await chromium.launch({ executablePath })
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    const action = `${admin.adminUrl}/api/breaker/force-open?pool=main`

    await page.goto(other.url)
    const outcomes = await page.evaluate(
      async ([base, action]) => {
        const attempt = (url, init) =>
          fetch(url, init).then(
            () => "answered",
            () => "refused"
          )
        const frame = Object.assign(document.createElement("iframe"), { src: base })
        await new Promise((resolve) => document.body.appendChild(frame).addEventListener("load", resolve))
        await attempt(action, { method: "POST", mode: "no-cors" })
        return [await attempt(`${base}/api/pools`), await attempt(action, { method: "POST" })]
      },
      [admin.adminUrl, action]
    )
    expect(outcomes).toEqual(["refused", "refused"])
    expect(page.frames()[1].url()).toMatch(/^chrome-error:/)

    await page.setContent(`<form method="post" action="${action}"><button>Go</button></form>`)
    const [posted] = await Promise.all([page.waitForResponse(action), page.click("button")])
    expect([posted.status(), admin.breaker()]).toEqual([403, "closed"])

    await page.goto(other.url)
    await page.setContent(`<a href="${admin.adminUrl}/">Dashboard</a>`)
    await Promise.all([page.waitForURL(`${admin.adminUrl}/`), page.click("a")])
    expect(await page.evaluate(async (url) => (await fetch(url, { method: "POST" })).status, action)).toBe(200)
    expect(admin.breaker()).toBe("forcedOpen")
  })
})

/** Wraps Node's `Worker`, and explains why a thread ended. */
import * as Predicate from "effect/Predicate"
import { inspect } from "node:util"
import { MessageChannel, type MessagePort, receiveMessageOnPort, Worker } from "node:worker_threads"
import * as Protocol from "./protocol.ts"
import { summarize, type ThreadDeath } from "./protocol.ts"
import { type ThreadOptions, workerFileUrl } from "./settings.ts"

export interface ThreadListener {
  readonly ready: () => void
  readonly onResult: (result: Protocol.TaskResult) => void
  /** The thread has exited. This is always called, and nothing is called after it. */
  readonly ended: (death: ThreadDeath) => void
}

/** Threads inherit `--input-type`, under which Node rejects a file as an entry point but lets it be imported. */
const entryPoint = (file: string): URL =>
  [...process.execArgv, process.env["NODE_OPTIONS"]].some((option) => option?.includes("--input-type"))
    ? new URL(`data:text/javascript,${encodeURIComponent(`import ${JSON.stringify(file)}`)}`)
    : new URL(file)

/** Node replaces an uncloneable error, such as one of Effect's, with an object that can only be inspected. */
const toReadable = (thrown: unknown): unknown =>
  !Predicate.isError(thrown) && Predicate.hasProperty(thrown, inspect.custom) ? inspect(thrown) : thrown

/** One worker thread, with Node's events reduced to three callbacks. Only `drain` calls the listener synchronously. */
export class Thread {
  /** The thread's id, or -1 if Node could not start it. */
  readonly id: number = -1
  readonly file: string
  private readonly worker: Worker | undefined
  private readonly port: MessagePort
  private readonly listener: ThreadListener
  private loaded = false
  private thrown: { readonly cause: unknown } | undefined

  constructor(options: ThreadOptions, listener: ThreadListener) {
    const { port1, port2 } = new MessageChannel()
    this.file = workerFileUrl(options.worker) ?? ""
    this.listener = listener
    this.port = port1
    port1.on("message", (reply: Protocol.Reply) => this.receive(reply))
    port1.on("messageerror", (cause) => this.receiveUnreadable(cause))
    const threadData: Protocol.ThreadData = { port: port2, file: this.file }
    try {
      this.worker = new Worker(entryPoint(this.file), {
        workerData: { [Protocol.THREAD_DATA_KEY]: threadData },
        transferList: [port2],
        resourceLimits: options.resourceLimits,
        env: options.env && { ...process.env, ...options.env },
        execArgv: options.execArgv && [...options.execArgv]
      })
    } catch (cause) {
      this.thrown = { cause }
      setImmediate(() => this.end(1))
      return
    }
    this.id = this.worker.threadId
    this.worker.on("error", (cause) => (this.thrown ??= { cause: toReadable(cause) }))
    this.worker.on("exit", (exitCode) => this.end(exitCode))
  }

  /** Whether the thread has already thrown, so that a task sent now would be lost. */
  get dying(): boolean {
    return this.thrown !== undefined
  }

  /** Throws if the request cannot be cloned. */
  send(request: Protocol.Request, transfer?: ReadonlyArray<ArrayBuffer>): void {
    this.port.postMessage(request, transfer)
  }

  terminate(): void {
    void this.worker?.terminate()
  }

  private receive(reply: Protocol.Reply): void {
    if (reply._tag === "LoadFailed") this.thrown ??= { cause: Protocol.unpackThrown(reply.cause) }
    else if (reply._tag !== "Ready") this.listener.onResult(reply)
    else {
      this.loaded = true
      this.listener.ready()
    }
  }

  private receiveUnreadable(cause: unknown): void {
    this.listener.onResult(Protocol.cloneFailure("A task's result", cause))
  }

  private end(exitCode: number): void {
    this.drain()
    this.port.close()
    this.listener.ended(this.explain(exitCode))
  }

  /** Delivers the messages that the thread has already sent. A timer or the `exit` event can arrive ahead of them. */
  drain(): void {
    for (;;) {
      let next
      try {
        next = receiveMessageOnPort(this.port)
      } catch (cause) {
        return this.receiveUnreadable(cause)
      }
      if (next === undefined) return
      this.receive(next.message)
    }
  }

  private explain(exitCode: number): ThreadDeath {
    if (this.thrown === undefined) {
      const description = this.loaded
        ? `exited with code ${exitCode}. Look for a call of process.exit.`
        : `exited with code ${exitCode} before it served any task. Make ${this.file} call Executor.serve.`
      return { reason: this.loaded ? "exit" : "load", description, exitCode }
    }
    const { cause } = this.thrown
    if (Predicate.hasProperty(cause, "code") && cause.code === "ERR_WORKER_OUT_OF_MEMORY") {
      return { reason: "outOfMemory", description: "ran out of memory. Use less, or raise resourceLimits.", cause }
    }
    return this.loaded
      ? { reason: "uncaught", description: `died of an error that nothing caught: ${summarize(cause)}`, cause }
      : { reason: "load", description: `could not load ${this.file}: ${summarize(cause)}`, cause }
  }
}

#!/usr/bin/env node
import "@seawall/kernel/bin"

#!/usr/bin/env node
import "@seawall/gateway/bin"

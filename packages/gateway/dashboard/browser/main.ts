document.body.append("Seawall")

<?xml version="1.0" encoding="utf-8"?>
<policy target="ACCEPT">
  <short>weft public addresses</short>
  <description>Forwards traffic to guests' public addresses, where their security groups decide.</description>
  <ingress-zone name="ANY"/>
  <egress-zone name="weft"/>
</policy>
